package rsp

import (
	"errors"
	"slices"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

func (s *session) resumeThreads(in *packet.Scanner) error {
	actions := in.Resumption()
	if err := in.End(); err != nil {
		return err
	}
	return s.resume(actions)
}

// resumeOld makes the handlers of c, C, s and S. They act on the thread of Hc
// alone, or else on the current thread while all others continue.
func resumeOld(step, signal bool) handler {
	return func(s *session, in *packet.Scanner) (err error) {
		var a target.Action
		if step {
			a.Kind = target.Step
		}
		if signal {
			a.Signal = in.Signal()
		}
		if err := in.End(); err != nil {
			return err
		}
		if a.Threads = s.continued; a.Threads.TID != target.Any {
			return s.resume([]target.Action{a})
		}
		// If there is none, its exit may be waiting to be reported.
		a.Threads, _ = s.thread()
		return s.resume([]target.Action{a, {Threads: packet.AllThreads}})
	}
}

func (s *session) resume(actions []target.Action) error {
	if s.ReadOnly && slices.ContainsFunc(actions, s.inventsSignal) {
		return errReadOnly
	}
	// GDB may have sent this before it saw these stops, and will take the threads to be stopped.
	var held []target.Action
	for _, e := range s.unacknowledged {
		held = append(held, target.Action{Threads: e.Thread, Kind: target.Halt})
		if e.Child != (target.ThreadID{}) {
			held = append(held, target.Action{Threads: e.Child, Kind: target.Halt})
		}
	}
	if err := s.debugger.Resume(append(held, actions...)); err != nil {
		if !errors.Is(err, target.ErrGone) {
			return err
		}
		// The program was killed while it was stopped.
		if !s.settings.NonStop {
			e, ok := s.nextStop()
			if !ok {
				return err
			}
			s.appendStop(e)
		}
		return nil
	}
	if s.resumed = true; s.settings.NonStop {
		return nil
	}
	return errNoReply
}

// inventsSignal reports whether an action sends a signal that its thread was not about to get. Each counts once.
func (s *session) inventsSignal(a target.Action) bool {
	if a.Signal == 0 {
		return false
	}
	id, err := s.find(a.Threads)
	if err != nil || a.Threads.TID == target.Any || s.received[id] != a.Signal {
		return true
	}
	delete(s.received, id)
	return false
}

func (s *session) interrupt(*packet.Scanner) error {
	s.debugger.Interrupt()
	return nil
}
