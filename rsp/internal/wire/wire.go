// Package wire frames packets (GDB manual, "Remote Protocol", "Overview"). It knows
// checksums, acknowledgements and run-length encoding, and nothing of what packets mean.
package wire

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"io"
	"sync"
	"sync/atomic"
)

// MaxPacket is the size of the longest packet body that is accepted.
const MaxPacket = 128 << 10

const (
	interruptByte = 0x03
	hexDigits     = "0123456789abcdef"
)

// Kind says what has arrived.
type Kind uint8

// The kinds of input.
const (
	Packet    Kind = iota
	Interrupt      // the user pressed Ctrl-C
	Oversized      // a packet longer than MaxPacket, whose body was dropped
)

// Conn is one end of a connection. One goroutine may call Receive, while any call the rest.
type Conn struct {
	in    *bufio.Reader
	body  []byte
	noAck atomic.Bool

	mu  sync.Mutex
	out io.Writer
	// last is the packet that a negative acknowledgement asks for.
	last []byte
}

// New starts in the mode in which every packet is acknowledged.
func New(rw io.ReadWriter) *Conn {
	return &Conn{in: bufio.NewReader(rw), out: rw}
}

// StopAcks ends acknowledgements in both directions.
func (c *Conn) StopAcks() { c.noAck.Store(true) }

// Peek returns the first bytes that have arrived, without consuming them. It waits for one.
func (c *Conn) Peek() ([]byte, error) {
	if _, err := c.in.Peek(1); err != nil {
		return nil, err
	}
	return c.in.Peek(c.in.Buffered())
}

// Receive waits for input. A packet's body is valid until the next call.
func (c *Conn) Receive() (Kind, []byte, error) {
	for {
		b, err := c.in.ReadByte()
		switch {
		case err != nil:
		case b == interruptByte:
			return Interrupt, nil, nil
		case b == '-' && !c.noAck.Load():
			err = c.resend()
		case b == '$':
			var kind Kind
			var intact bool
			if kind, intact, err = c.readPacket(); err == nil {
				err = c.acknowledge(intact)
			}
			if err == nil && intact {
				return kind, c.body, nil
			}
		}
		if err != nil {
			return 0, nil, err
		}
	}
}

// readPacket reads what follows a '$'. A further '$' abandons the packet for a new one,
// which is how a serial line recovers from a sender that died in mid-packet.
func (c *Conn) readPacket() (kind Kind, intact bool, err error) {
	c.body = c.body[:0]
	var sum byte
	for {
		b, err := c.in.ReadByte()
		switch {
		case err != nil:
			return 0, false, err
		case b == '$':
			c.body, sum, kind = c.body[:0], 0, Packet
		case b == '#':
			var digits [2]byte
			if _, err := io.ReadFull(c.in, digits[:]); err != nil {
				return 0, false, err
			}
			var sent [1]byte
			_, err := hex.Decode(sent[:], digits[:])
			// Without acknowledgements nothing could ask for the packet again.
			return kind, c.noAck.Load() || err == nil && sent[0] == sum, nil
		case kind == Oversized || len(c.body) == MaxPacket:
			c.body, kind = c.body[:0], Oversized
			sum += b
		default:
			c.body = append(c.body, b)
			sum += b
		}
	}
}

func (c *Conn) acknowledge(intact bool) error {
	if c.noAck.Load() {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	ack := "-"
	if intact {
		ack, c.last = "+", c.last[:0]
	}
	_, err := io.WriteString(c.out, ack)
	return err
}

func (c *Conn) resend() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.last) == 0 {
		return nil
	}
	_, err := c.out.Write(c.last)
	return err
}

// Send sends a packet. The body holds no '$', '#' or '*'.
func (c *Conn) Send(body []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = appendFrame(c.last[:0], '$', body)
	_, err := c.out.Write(c.last)
	return err
}

// Notify sends a notification, which is never acknowledged or repeated.
func (c *Conn) Notify(body []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.out.Write(appendFrame(nil, '%', body))
	return err
}

func appendFrame(dst []byte, start byte, body []byte) []byte {
	from := len(dst) + 1
	dst = appendRuns(append(dst, start), body)
	var sum byte
	for _, b := range dst[from:] {
		sum += b
	}
	return append(dst, '#', hexDigits[sum>>4], hexDigits[sum&15])
}

// appendRuns appends body with run-length encoding: "x*n" is x and then n-29 more of it.
func appendRuns(dst, body []byte) []byte {
	const bias, fewest, most = 29, 3, '~' - 29
	for i := 0; i < len(body); {
		b := body[i]
		dst = append(dst, b)
		i++
		repeats := 0
		for repeats < most && i+repeats < len(body) && body[i+repeats] == b {
			repeats++
		}
		if repeats < fewest {
			continue
		}
		for bytes.IndexByte([]byte("#$"), byte(repeats+bias)) >= 0 {
			repeats--
		}
		dst = append(dst, '*', byte(repeats+bias))
		i += repeats
	}
	return dst
}
