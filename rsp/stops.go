package rsp

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/rsp/internal/transport"
	"github.com/tpserver/tpserver/target"
)

func endsProcess(e target.Event) bool { return e.Kind == target.Exited || e.Kind == target.Terminated }

func signalName(sig syscall.Signal) string {
	return cmp.Or(unix.SignalName(sig), "SIG"+strconv.Itoa(int(sig)))
}

// nextStop takes the next event that GDB should hear of.
func (s *session) nextStop() (target.Event, bool) {
	for {
		if e, ok := s.nextEvent(); !ok || s.unwatched == 0 || e.Thread.PID != s.unwatched {
			return e, ok
		}
	}
}

// deliver reports a queued event, if GDB is ready for one.
func (s *session) deliver() {
	if s.settings.NonStop && len(s.unacknowledged) > 0 || !s.settings.NonStop && !s.resumed {
		return
	}
	e, ok := s.nextStop()
	if !ok {
		return
	}
	if s.settings.NonStop {
		s.unacknowledged, s.reply = []target.Event{e}, append(s.reply[:0], "Stop:"...)
		s.appendStop(e)
		s.notify(s.reply)
		return
	}
	s.resumed, s.reply = false, s.reply[:0]
	s.tellNews()
	s.appendStop(e)
	s.send(s.reply)
	// GDB is about to leave, which a serial line will not show.
	if s.channel == transport.Line && endsProcess(e) && !s.extended && len(s.threads(false)) == 0 {
		s.close()
	}
}

func (s *session) acknowledgeStop(*packet.Scanner) error {
	if len(s.unacknowledged) == 0 {
		return nil
	}
	// A process that GDB has let go of since has no more stops to report.
	s.unacknowledged = slices.DeleteFunc(s.unacknowledged[1:], func(e target.Event) bool {
		_, err := s.debugger.Process(e.Thread.PID)
		return err != nil
	})
	if len(s.unacknowledged) == 0 {
		e, ok := s.nextStop()
		if !ok {
			return nil
		}
		s.unacknowledged = append(s.unacknowledged, e)
	}
	s.appendStop(s.unacknowledged[0])
	return nil
}

func (s *session) whyStopped(*packet.Scanner) error {
	stops := s.debugger.Stops()
	s.unwatched, s.unacknowledged = 0, nil
	if s.resumed = s.settings.NonStop && len(stops) < len(s.threads(false)); s.settings.NonStop {
		if s.unacknowledged = stops; len(stops) > 0 {
			s.appendStop(stops[0])
		}
		return nil
	}
	if len(stops) > 0 {
		s.appendStop(stops[0])
	} else if e, ok := s.nextStop(); ok && endsProcess(e) {
		s.appendStop(e)
	} else {
		s.reply.Text("W00")
	}
	return nil
}

// appendStop spells an event (GDB manual, "Stop Reply Packets"), and notes what GDB infers from it.
func (s *session) appendStop(e target.Event) {
	switch e.Kind {
	case target.NoneResumed:
		s.reply.Text("N")
	case target.ThreadExited:
		s.reply.Printf("w%02x;%s", e.Code&0xff, s.threadID(e.Thread))
	case target.Exited:
		s.appendEnd('W', e.Code&0xff, e.Thread.PID)
	case target.Terminated:
		s.appendEnd('X', packet.SignalNumber(e.Signal), e.Thread.PID)
	default:
		if !s.settings.NonStop {
			s.general = e.Thread
		}
		s.appendThreadStop(e)
	}
}

func (s *session) appendEnd(letter rune, code, pid int) {
	s.reply.Printf("%c%02x", letter, code)
	if s.features["multiprocess"] {
		s.reply.Printf(";process:%x", pid)
	}
	s.forgetProcess(pid)
}

func (s *session) forgetProcess(pid int) {
	if s.general.PID == pid {
		s.general = packet.AllThreads
	}
	s.continued = packet.AllThreads
	maps.DeleteFunc(s.received, func(id target.ThreadID, _ syscall.Signal) bool { return id.PID == pid })
	maps.DeleteFunc(s.persistent, func(id breakpointID, _ bool) bool { return id.pid == pid })
}

func (s *session) appendThreadStop(e target.Event) {
	signal := syscall.SIGTRAP
	if e.Kind == target.Signalled {
		signal = e.Signal
	}
	if s.ReadOnly && e.Incoming {
		s.received[e.Thread] = e.Signal
	}
	if s.disabled[stopDetails] && e.Kind <= target.Watched {
		s.reply.Printf("S%02x", packet.SignalNumber(signal))
		return
	}
	s.reply.Printf("T%02x", packet.SignalNumber(signal))
	s.appendReason(e)
	// With these, GDB can often go on without asking for all registers.
	if regs, err := s.debugger.Registers(e.Thread, amd64.PC|amd64.General); err == nil {
		for _, n := range []int{amd64.RBP, amd64.RSP, amd64.RIP} {
			if value, ok := s.debugger.Layout().Append(nil, regs, n); ok {
				s.reply.Printf("%02x:%x;", n, value)
			}
		}
	}
	if !s.disabled[stopThread] {
		s.reply.Printf("thread:%s;", s.threadID(e.Thread))
	}
}

var watchReasons = map[target.BreakpointKind]string{
	target.WriteWatch: "watch", target.ReadWatch: "rwatch", target.AccessWatch: "awatch",
}

func (s *session) appendReason(e target.Event) {
	switch e.Kind {
	case target.SoftwareBreak:
		if s.features["swbreak"] {
			s.reply.Text("swbreak:;")
		}
	case target.HardwareBreak:
		if s.features["hwbreak"] {
			s.reply.Text("hwbreak:;")
		}
	case target.Watched:
		s.reply.Printf("%s:%x;", watchReasons[e.Watch], e.Addr)
	case target.Forked:
		s.reply.Printf("fork:%s;", s.threadID(e.Child))
	case target.VForked:
		s.reply.Printf("vfork:%s;", s.threadID(e.Child))
	case target.Cloned:
		s.reply.Printf("clone:%s;", s.threadID(e.Child))
	case target.VForkDone:
		s.reply.Text("vforkdone:;")
	case target.Execed:
		s.reply.Printf("exec:%x;", e.Path)
	case target.SyscallEntry:
		s.reply.Printf("syscall_entry:%x;", e.Code)
	case target.SyscallReturn:
		s.reply.Printf("syscall_return:%x;", e.Code)
	case target.ThreadStarted:
		s.reply.Text("create:;")
	default:
	}
}
