// Package rsp serves GDB's remote serial protocol (GDB manual, "Remote Protocol").
//
// A packet travels one way: package wire frames it, package packet parses it, and a handler
// here calls the target or the experiment and spells the reply. There is a file of handlers
// for each feature, and commands.go lists them all.
//
// One client at a time has a session. Its goroutine handles packets, and another delivers the
// target's events. Both hold Server.mu, which comes before the locks of the experiment and the target.
package rsp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime/debug"
	"sync"
	"time"

	"github.com/tpserver/tpserver/internal/debuglog"
	"github.com/tpserver/tpserver/rsp/internal/standin"
	"github.com/tpserver/tpserver/rsp/internal/transport"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/tracepoint"
)

// Options describes a server.
type Options struct {
	// Comm says where GDB connects: [HOST]:PORT, unix:PATH, a serial device, or "-".
	Comm string
	// Baud is the speed of a serial line. 0 leaves it as it is.
	Baud int
	// Networks, if not empty, holds the only addresses that TCP clients may have.
	Networks []netip.Prefix
	// Users may connect from this machine, besides root and the server's own user.
	Users   []int
	AnyUser bool
	// IdleLimit is how long a client may be silent before a new one can replace it. 0 is for ever.
	IdleLimit time.Duration

	// Program is launched, with its arguments, or else process PID is attached to. Both may be missing.
	Program []string
	PID     int
	// Wrapper is a command that executes each program. Shell has a shell expand it first.
	Wrapper          []string
	Shell, Randomize bool

	// Once ends the server after one session. Multi keeps it going with no program.
	Once, Multi bool
	// ReadOnly refuses whatever would change a program or a file, or start a program.
	ReadOnly bool
	// Disabled has the names that gdbserver's --disable-packet takes.
	Disabled []string

	// Console is told of programs and connections.
	Console io.Writer
	Log     *debuglog.Log
}

// UsesStdio reports whether the protocol takes the standard input and output.
func (o *Options) UsesStdio() bool { return transport.IsStdio(o.Comm) }

// ErrLaunch is wrapped by the error of Serve if Options.Program could not be started.
var ErrLaunch = errors.New("cannot start the program")

type server struct {
	Options
	experiment *tracepoint.Experiment
	// debugger is postMortem, or stands in for kernel. Exactly one of those is nil.
	debugger   target.Debugger
	postMortem *standin.PostMortem
	kernel     target.Kernel
	disabled   map[string]bool
	channel    transport.Kind

	door door
	// end makes Serve return. Its cause is errFinished unless something failed.
	end context.CancelCauseFunc

	mu      sync.Mutex
	session *session
	startup startup
	// lasting says that the server waits for another client when it has no program.
	lasting bool
	// released has the attached programs that were let go when their client vanished.
	released []releasedProgram
	// orphan is a launched program that GDB has detached from, or 0.
	orphan int
}

var errFinished = errors.New("finished")

// Serve serves a target.Debugger or a target.Kernel until there is nothing left to serve or ctx
// is done. A panic in a handler is returned as an error. The caller then closes e and t.
func Serve(ctx context.Context, t target.Target, e *tracepoint.Experiment, o Options) error {
	s, err := newServer(t, e, o)
	if err != nil {
		return err
	}
	// Listening comes first, so that a busy port disturbs no program.
	listener, err := transport.Listen(o.Comm, transport.Options{Baud: o.Baud, Networks: o.Networks, Users: o.Users, AnyUser: o.AnyUser})
	if err != nil {
		return err
	}
	s.channel = listener.Kind
	serving, end := context.WithCancelCause(ctx)
	s.end = end
	s.spawn(func() {
		if err := s.openProgram(); err != nil {
			end(err)
			return
		}
		s.spawn(func() { s.watchEvents(serving) })
		s.acceptClients(listener)
	})
	<-serving.Done()
	_ = listener.Close() // nothing depends on it any more
	s.door.close()

	if cause := context.Cause(serving); ctx.Err() == nil && !errors.Is(cause, errFinished) {
		return cause
	}
	if ctx.Err() == nil {
		s.outliveOrphan(ctx)
	}
	return nil
}

func newServer(t target.Target, e *tracepoint.Experiment, o Options) (*server, error) {
	s := &server{Options: o, experiment: e, lasting: o.Multi, startup: newStartup(o)}
	switch t := t.(type) {
	case target.Debugger:
		s.postMortem = standin.NewPostMortem(t)
		s.debugger = s.postMortem
	case target.Kernel:
		s.kernel, s.debugger = t, standin.NewKernel(t)
	default:
		return nil, fmt.Errorf("%T is neither a debugger nor a kernel", t)
	}
	var err error
	s.disabled, err = disabledPackets(o.Disabled)
	return s, err
}

// spawn runs f in a goroutine whose panic ends the server in good order.
func (s *server) spawn(f func()) {
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				s.end(fmt.Errorf("internal error: %v\n%s", cause, debug.Stack()))
			}
		}()
		f()
	}()
}

func (s *server) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *server) say(format string, args ...any) { fmt.Fprintf(s.Console, format+"\n", args...) }

func (s *server) watchEvents(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.debugger.Wake():
			s.locked(func() {
				if s.session != nil {
					s.session.deliver()
				} else if s.dropEvents() {
					s.endIfIdle()
				}
			})
		}
	}
}

// nextEvent takes an event from the target, and announces it if it is the end of a program.
func (s *server) nextEvent() (target.Event, bool) {
	e, ok := s.debugger.NextEvent()
	switch {
	case ok && e.Kind == target.Exited:
		s.say("\nChild exited with status %d", e.Code)
	case ok && e.Kind == target.Terminated:
		s.say("\nChild terminated with signal = %#x (%s)", int(e.Signal), signalName(e.Signal))
	}
	return e, ok
}

// dropEvents is for when there is no client to tell. It reports whether a program has ended.
func (s *server) dropEvents() (ended bool) {
	for e, ok := s.nextEvent(); ok; e, ok = s.nextEvent() {
		ended = ended || endsProcess(e)
	}
	return ended
}

// endIfIdle ends a server that has nothing to offer another client.
func (s *server) endIfIdle() {
	switch {
	case s.lasting || len(s.released) > 0 || len(s.debugger.Threads(false)) > 0:
	case s.hasRemains():
		s.say("The program has gone, but its trace frames are kept. Connect again to read them.")
	default:
		s.end(errFinished)
	}
}

// hasRemains reports whether there are frames of a program that GDB has not killed or detached from.
// Precondition: no frame is selected.
func (s *server) hasRemains() bool {
	if s.postMortem == nil || !s.postMortem.Remembers() {
		return false
	}
	first, _ := s.experiment.Select(0)
	_, _ = s.experiment.Select(-1)
	return first != nil
}
