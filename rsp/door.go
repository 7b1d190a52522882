package rsp

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/rsp/internal/transport"
	"github.com/tpserver/tpserver/rsp/internal/wire"
)

const (
	// maxWaiting bounds the connections that have no session. One more closes the oldest.
	maxWaiting = 64
	// firstPacketLimit is how long a connection may take to send a whole packet.
	firstPacketLimit = 30 * time.Second
	// turnLimit is how long a client waits for another to leave. GDB repeats itself after 2 seconds.
	turnLimit = 1500 * time.Millisecond
	// A client gives way to a new one after greetingLimit if it has only said hello, and
	// after writeLimit if it does not read its replies.
	greetingLimit = time.Second
	writeLimit    = 5 * time.Second
)

// client is one connection. Other clients' goroutines read its atomic fields.
type client struct {
	conn *transport.Conn
	link *wire.Conn
	// heard is when the last packet came, and writing when the write in progress began, or 0.
	heard, writing atomic.Int64
	// working says that it has got past the greeting, and leaving that its session is ending.
	working, leaving, displaced atomic.Bool
}

var epoch = time.Now()

func now() int64 { return int64(time.Since(epoch)) }

func newClient(conn *transport.Conn) *client {
	c := &client{conn: conn}
	c.link = wire.New(c)
	return c
}

func (c *client) Read(p []byte) (int, error) { return c.conn.Read(p) }

func (c *client) Write(p []byte) (int, error) {
	c.writing.Store(now())
	defer c.writing.Store(0)
	return c.conn.Write(p)
}

// hangUp makes reads and writes fail, which ends the client's goroutine.
func (c *client) hangUp() { _ = c.conn.Close() }

func (c *client) silence() time.Duration { return time.Duration(now() - c.heard.Load()) }

func (c *client) givesWay(idleLimit time.Duration) bool {
	if since := c.writing.Load(); since != 0 && time.Duration(now()-since) > writeLimit {
		return true
	}
	if !c.working.Load() {
		return c.silence() > greetingLimit
	}
	return idleLimit != 0 && c.silence() > idleLimit
}

// door lets one client in at a time. A connection counts only once it has sent a
// whole packet, so that a silent one keeps nobody out.
type door struct {
	mu      sync.Mutex
	waiting []*client
	inside  *client
	closed  bool
}

func (d *door) arrive(c *client) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.waiting) == maxWaiting {
		d.waiting[0].hangUp()
		d.waiting = slices.Delete(d.waiting, 0, 1)
	}
	d.waiting = append(d.waiting, c)
}

// tryEnter returns the client that is in the way, if any.
func (d *door) tryEnter(c *client) (other *client, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil, errors.New("the server is exiting")
	}
	if d.inside != nil {
		return d.inside, nil
	}
	d.inside = c
	d.forget(c)
	return nil, nil
}

func (d *door) enter(c *client, idleLimit time.Duration) error {
	const retry = 10 * time.Millisecond
	for deadline := time.Now().Add(turnLimit); ; time.Sleep(retry) {
		c.heard.Store(now())
		other, err := d.tryEnter(c)
		switch {
		case other == nil:
			return err
		case other.leaving.Load() || other.displaced.Load():
		case other.givesWay(idleLimit):
			other.displaced.Store(true)
			other.hangUp()
		case time.Now().After(deadline):
			return busyError(other, idleLimit)
		}
	}
}

func busyError(other *client, idleLimit time.Duration) error {
	remedy := "end that session first"
	if idleLimit != 0 {
		remedy += fmt.Sprintf(", or try again when it has been idle for %v", idleLimit)
	}
	return fmt.Errorf("another client is connected (%s, idle for %v); %s", other.conn.Peer, other.silence().Round(time.Second), remedy)
}

func (d *door) forget(c *client) {
	d.waiting = slices.DeleteFunc(d.waiting, func(other *client) bool { return other == c })
}

func (d *door) leave(c *client) {
	c.hangUp()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forget(c)
	if d.inside == c {
		d.inside = nil
	}
}

func (d *door) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	for _, c := range d.waiting {
		c.hangUp()
	}
	if d.inside != nil {
		d.inside.hangUp()
	}
}

func (s *server) acceptClients(l *transport.Listener) {
	// Scripts take the banner as the sign to go on, so the advice comes first.
	for _, line := range []string{l.Advice, l.Banner} {
		if line != "" {
			s.say("%s", line)
		}
	}
	for {
		conn, err := l.Accept()
		if errors.Is(err, io.EOF) || errors.Is(err, os.ErrClosed) {
			err = errFinished
		}
		if err != nil {
			s.end(err)
			return
		}
		c := newClient(conn)
		s.door.arrive(c)
		if l.Kind == transport.Socket {
			s.spawn(func() { s.admit(c) })
		} else {
			s.admit(c)
		}
	}
}

func (s *server) admit(c *client) {
	defer s.door.leave(c)
	first, err := s.screen(c)
	if err == nil && first != nil {
		if err = s.door.enter(c, s.IdleLimit); err == nil {
			s.converse(c, *first)
			return
		}
		_ = c.link.Send([]byte("E." + packet.Plain(err.Error()))) // it is turned away in any case
	}
	if err != nil {
		s.say("Refused a connection %s: %v", c.conn.Peer, err)
	}
}

// webRequest matches HTTP. Any web page can make the user's browser post packets to a local port.
var webRequest = regexp.MustCompile(`^[A-Z]{3,7} /`)

// screen returns a client's first packet, or nil if it left without sending one.
func (s *server) screen(c *client) (*request, error) {
	if s.channel == transport.Socket {
		defer time.AfterFunc(firstPacketLimit, c.hangUp).Stop()
		if err := c.conn.Check(); err != nil {
			return nil, err
		}
		if start, _ := c.link.Peek(); webRequest.Match(start) {
			return nil, errors.New("it speaks HTTP, not GDB's protocol")
		}
	}
	for {
		r, ok := c.receive()
		if !ok {
			return nil, nil
		}
		if r.kind != wire.Interrupt {
			return &r, nil
		}
	}
}

// request is a packet or an interrupt. Its body is valid until the next one is received.
type request struct {
	kind wire.Kind
	body []byte
}

func (c *client) receive() (r request, ok bool) {
	var err error
	r.kind, r.body, err = c.link.Receive()
	c.heard.Store(now())
	return r, err == nil
}
