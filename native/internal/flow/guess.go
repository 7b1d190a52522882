package flow

import (
	"debug/elf"

	"github.com/tpserver/tpserver/native/internal/decode"
)

// maxGuessRounds bounds how long a chain of calls is followed through a gap
// that mixes code and data.
const maxGuessRounds = 12

// guessFunctions finds functions in the code that nothing describes. That is
// all of a stripped program built without unwind tables, as musl is.
//
// A gap is taken whole if it looks like code. Otherwise it is cut at addresses
// that accepted code refers to, and each piece is judged alone.
func (a *analysis) guessFunctions() []span {
	var accepted []span
	pending := a.gaps()
	for round := 0; round < maxGuessRounds && len(pending) > 0; round++ {
		var rejected []span
		for _, s := range pending {
			if s.start = a.skipPadding(s); s.start == s.end {
				continue
			}
			if a.vet(s) {
				accepted = append(accepted, s)
			} else {
				rejected = append(rejected, s)
			}
		}
		pending = nil
		for _, s := range rejected {
			pending = append(pending, a.cut(s)...)
		}
	}

	var functions []span
	for _, s := range accepted {
		functions = append(functions, a.divide(s)...)
	}
	return functions
}

// nextStart returns the first address after the start of s that is called or
// computed, or s.end.
func (a *analysis) nextStart(s span) uint64 {
	s.start++
	return a.addressed.next(span{s.start, a.called.next(s)})
}

// cut splits s wherever something may start.
func (a *analysis) cut(s span) []span {
	var pieces []span
	for s.start < s.end {
		end := a.nextStart(s)
		pieces = append(pieces, span{s.start, end})
		s.start = end
	}
	return pieces
}

// vet reports whether s looks like ordinary code and nothing else. If so, it
// notes the addresses that s calls and computes.
func (a *analysis) vet(s span) bool {
	var calls, leas []uint64
	finished := false
	for in := range instructions(s.start, a.m.code(s)) {
		switch {
		case !in.valid(), in.isZeros(), in.Kind == decode.Fixed:
			return false
		case in.Rel != 0 && !a.text.holds(in.target()) && in.target() != 0: // 0 is an undefined weak symbol
			return false
		case in.isPadding():
			continue
		case in.Kind == decode.Call:
			calls = append(calls, in.target())
		case in.RIPDisp != 0:
			if op, _ := in.opcode(); op == opLea {
				leas = append(leas, in.ripTarget())
			}
		case a.m.Type == elf.ET_EXEC:
			if value, ok := in.immediate(); ok {
				a.mentioned.set(value)
			}
		}
		finished = in.endsBlock() || in.Kind == decode.Syscall
	}
	if !finished {
		return false
	}
	for _, addr := range calls {
		a.called.set(addr)
	}
	for _, addr := range leas {
		a.addressed.set(addr)
	}
	return true
}

// divide splits vetted code into functions. One starts at each call target, and
// wherever nothing before falls through or branches that far.
func (a *analysis) divide(s span) []span {
	var functions []span
	current := span{s.start, s.start}
	limit := a.called.next(span{s.start + 1, s.end}) // a jump beyond this is a tail call
	var reach, label uint64                          // the furthest that it branches to, and computes
	var stopped, blockEnded, switches bool
	for in := range instructions(s.start, a.m.code(s)) {
		called := a.called.has(in.addr) && in.addr != s.start
		if in.isPadding() && !called {
			continue
		}
		// Only a table leads to the cases of a switch, so they look unreached.
		pointedTo := a.addressed.has(in.addr) && label < in.addr || a.mentioned.has(in.addr) && !switches
		if called || reach < in.addr && (pointedTo && blockEnded || stopped && !switches) {
			functions = append(functions, current)
			current.start, reach, label, switches = in.addr, 0, 0, false
		}
		if limit <= in.addr {
			limit = a.called.next(span{in.addr + 1, s.end})
		}
		current.end, stopped, blockEnded = in.end(), in.stops(), in.endsBlock()
		switch in.Kind {
		case decode.Jump, decode.CondJump, decode.Loop:
			if in.target() < limit {
				reach = max(reach, in.target())
			}
		case decode.IndirectJump:
			switches = switches || in.RIPDisp == 0
		case decode.Plain:
			if in.RIPDisp != 0 && in.ripTarget() < limit {
				label = max(label, in.ripTarget())
			}
		}
	}
	return append(functions, current)
}
