package rsp

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/tpserver/tpserver/rsp/internal/hostio"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/rsp/internal/transport"
	"github.com/tpserver/tpserver/rsp/internal/wire"
	"github.com/tpserver/tpserver/target"
)

// session is what the server knows of one GDB. The server's lock guards it.
type session struct {
	*server
	client *client
	pulse  *pulse
	reply  packet.Reply
	// scratch holds data on its way into reply.
	scratch []byte

	// features has what GDB announced in qSupported, or is nil before that.
	features map[string]bool
	// settings differs from configured, which the target has, only while a packet is parsed.
	settings, configured target.Settings
	extended             bool
	// over ends the session after the reply, and exiting the server too.
	over, exiting bool

	// general and continued are the patterns of the Hg and Hc packets.
	general, continued target.ThreadID
	// resumed says that GDB left threads running. In all-stop mode it then awaits a stop reply.
	resumed bool
	// unacknowledged has, in non-stop mode, the stop that GDB was told of and those that follow it.
	unacknowledged []target.Event
	// defining says that the last packet was part of a tracepoint's definition.
	defining bool
	// received has the signal that each thread was about to get at its last stop, until that is passed on.
	received map[target.ThreadID]syscall.Signal
	// unwatched is a process that GDB has detached from, but whose tracing goes on, or 0.
	unwatched int
	// persistent has the breakpoints whose commands go on running when GDB has gone.
	persistent map[breakpointID]bool
	// noThreadLocals is set by a libthread_db search path that leads nowhere.
	noThreadLocals bool
	// acquainted says that GDB has asked for the tracepoints before, or has defined its own.
	acquainted bool
	view       kernelView

	files    hostio.Files
	document document
	piece    tracePiece
	// afterReply is work to do while GDB reads the reply.
	afterReply func()
	// pages has the replies still to come of each list that GDB reads in several packets.
	pages map[listing][]string
}

// converse serves a connection from its first packet to its end.
func (s *server) converse(c *client, r request) {
	for ok := true; ok; r, ok = c.receive() {
		if !s.serve(c, r) {
			break
		}
	}
	c.leaving.Store(true)
	s.locked(func() {
		if s.session != nil {
			s.session.close()
		}
	})
}

// serve handles one request, and reports whether the connection goes on. A serial
// line has no hang-up, so there one session follows another on the same connection.
func (s *server) serve(c *client, r request) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	name, args := packet.Split(r.body)
	if s.channel == transport.Line && s.session != nil && s.session.features != nil && string(name) == "qSupported" {
		s.session.release()
	}
	if s.session == nil {
		s.session = s.newSession(c)
	}
	current := s.session
	current.handle(r, name, args)
	if current.over {
		c.leaving.Store(s.channel != transport.Line)
		current.close()
	}
	return !current.over || s.channel == transport.Line
}

func (s *server) newSession(c *client) *session {
	s.say("Remote debugging %s", c.conn.Peer)
	s.dropEvents()
	s.debugger.Configure(target.Settings{})
	s.reattach()
	if len(s.debugger.Threads(false)) == 0 && s.hasRemains() {
		s.postMortem.Show()
	}
	return &session{
		server: s, client: c, general: packet.AllThreads, continued: packet.AllThreads,
		received: map[target.ThreadID]syscall.Signal{}, persistent: map[breakpointID]bool{}, pages: map[listing][]string{},
		files: hostio.Files{ReadOnly: s.ReadOnly},
	}
}

// close ends the session, and the server if that was its last.
func (s *session) close() {
	s.release()
	switch {
	case s.client.displaced.Load():
		s.say("Closed the idle connection %s, to let another client in.", s.client.conn.Peer)
	case s.exiting || s.Once || s.channel == transport.Pipe:
		s.door.close()
		s.end(errFinished)
	default:
		s.endIfIdle()
	}
}

// release leaves the programs fit to go on without GDB.
func (s *session) release() {
	s.session = nil
	s.files.CloseAll()
	if s.postMortem != nil {
		s.postMortem.Hide()
	}
	s.debugger.Configure(target.Settings{NonStop: s.settings.NonStop, Pass: s.settings.Pass, Discard: s.settings.Discard})
	s.leavePrograms()
	s.dropEvents()
}

// What a handler can return besides a failure. With nil, an empty reply is sent as "OK".
var (
	errEmptyReply = errors.New("the reply is empty")
	errNoReply    = errors.New("there is no reply")
)

func (s *session) handle(r request, name, args []byte) {
	if r.kind == wire.Interrupt {
		s.Log.Debug("interrupt")
		s.debugger.Interrupt()
		return
	}
	s.logPacket("received", r.body)
	c := commands[string(name)]
	if c.traits&greeting == 0 {
		s.client.working.Store(true)
	}
	if s.defining && c.traits&describes == 0 {
		s.experiment.EndSources()
	}
	s.defining = c.traits&(defines|describes) != 0
	s.reply = s.reply[:0]
	err := s.dispatch(c, r, name, args)
	switch {
	case errors.Is(err, errNoReply):
	case errors.Is(err, errEmptyReply):
		s.send(nil)
	case err != nil:
		s.refuse(c, err)
	case len(s.reply) == 0:
		s.send([]byte("OK"))
	default:
		s.send(s.reply)
	}
	if c.traits&resumes != 0 {
		s.deliver()
	}
	if s.piece.ready = false; s.afterReply != nil {
		s.afterReply()
		s.afterReply = nil
	}
}

func (s *session) dispatch(c command, r request, name, args []byte) error {
	switch {
	case r.kind == wire.Oversized:
		return fmt.Errorf("a packet may have at most %d bytes", wire.MaxPacket)
	case c.run == nil || s.disabled[string(name)]:
		return errEmptyReply
	case c.traits&writes != 0 && s.ReadOnly:
		return errReadOnly
	}
	if p := s.pulse; p != nil {
		p.begin()
		defer p.finish()
	}
	return c.run(s, packet.Scan(args))
}

var errReadOnly = errors.New("tpserver was started with --read-only, so it changes no memory, register or file, and starts or signals no program")

// refuse sends an error in a form that GDB takes for one, and gets its text to the user if it can.
func (s *session) refuse(c command, err error) {
	text := err.Error()
	if c.traits&unheard != 0 {
		s.say("tpserver: %s", text)
	}
	if c.traits&numbered != 0 && !s.features["error-message"] {
		s.Log.Debug("refused", "cause", text)
		s.send([]byte("E01"))
		return
	}
	plain := packet.Plain(text)
	if c.traits&noisy != 0 && plain != text {
		s.tell(text)
	}
	s.send([]byte("E." + plain))
}

func (s *session) send(body []byte) {
	s.logPacket("sent", body)
	if s.client.link.Send(body) != nil {
		s.client.hangUp()
	}
}

func (s *session) notify(body []byte) {
	s.logPacket("notified", body)
	if s.client.link.Notify(body) != nil {
		s.client.hangUp()
	}
}

// print shows text on GDB's console. Precondition: GDB awaits a reply that may follow output.
func (s *session) print(text string) {
	const piece = 1024
	for ; text != ""; text = text[min(piece, len(text)):] {
		s.send(fmt.Appendf(nil, "O%x", text[:min(piece, len(text))]))
	}
}

// tell prints a line that was not asked for, if the client is one that expects such.
func (s *session) tell(line string) {
	if s.isGDB() {
		s.print("tpserver: " + line + "\n")
	}
}

// tellNews passes on the experiment's warnings.
func (s *session) tellNews() {
	if s.isGDB() {
		for _, line := range s.experiment.Messages() {
			s.tell(line)
		}
	}
}

func (s *session) logPacket(what string, body []byte) {
	const shown = 512
	if s.Log.Debugging() {
		s.Log.Debug(what, "packet", string(body[:min(shown, len(body))]), "bytes", len(body))
	}
}

// buffer returns room for at most length bytes: as many as fit a reply when each takes two.
func (s *session) buffer(length uint64) []byte {
	if s.scratch == nil {
		s.scratch = make([]byte, s.packetSize()/2)
	}
	return s.scratch[:min(length, uint64(len(s.scratch)))]
}
