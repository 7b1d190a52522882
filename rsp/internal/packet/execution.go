package packet

import "github.com/tpserver/tpserver/target"

// AllThreads is the pattern that matches every thread.
var AllThreads = target.ThreadID{PID: target.Any, TID: target.Any}

// Thread reads a thread ID as a pattern. Both "all" and "any" become target.Any.
func (s *Scanner) Thread() target.ThreadID {
	part := func() int {
		if n := s.IntOrNone(); n > 0 {
			return n
		}
		return target.Any
	}
	id := AllThreads
	if s.Accept("p") {
		if id.PID = part(); !s.Accept(".") {
			return id
		}
	}
	id.TID = part()
	return id
}

// Resumption reads the actions of a vCont packet.
func (s *Scanner) Resumption() (actions []target.Action) {
	for {
		a := target.Action{Threads: AllThreads}
		switch {
		case s.Accept("c"):
		case s.Accept("C"):
			a.Signal = s.Signal()
		case s.Accept("s"):
			a.Kind = target.Step
		case s.Accept("S"):
			a.Kind, a.Signal = target.Step, s.Signal()
		case s.Accept("r"):
			a.Kind = target.Step
			a.From, a.To = s.Range()
		case s.Accept("t"):
			a.Kind = target.Halt
		default:
			s.fail("an action")
		}
		if s.Accept(":") {
			a.Threads = s.Thread()
		}
		if actions = append(actions, a); !s.Accept(";") {
			return actions
		}
	}
}

// Breakpoint reads the arguments of a Z or z packet. known is false for a type that the protocol lacks.
func (s *Scanner) Breakpoint() (b target.Breakpoint, known bool) {
	kind := s.Int()
	if kind > int(target.AccessWatch) {
		return b, false
	}
	b.Kind, b.Addr, b.Length = target.BreakpointKind(kind), s.Expect(",").Uint(), s.Expect(",").Int()
	list := &b.Conditions
	for s.More() {
		switch {
		case s.Accept(";"):
		case s.Accept("X"):
			*list = append(*list, s.Bytecode())
		case s.Accept("cmds:"):
			b.Persistent, list = s.Bool(), &b.Commands
			s.Expect(",")
		default:
			s.fail("a condition or a command")
		}
	}
	return b, true
}
