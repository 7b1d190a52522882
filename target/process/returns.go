package process

import (
	"slices"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

// A function that ends with a tail call returns when its callee does. Rewriting the return address
// would show in backtraces and break exceptions. So a debug register watches it instead: ret reads it,
// and if longjmp or an exception skips the return, the next use of that stack overwrites it.

// A pendingReturn is a function that has reached a tail call.
type pendingReturn struct {
	probe *probe
	// slot is where the return address is, and to its value.
	slot, to uint64
}

// mayLeave has a thread at one of a function's jumps stepped, to see where that goes.
func (t *thread) mayLeave(p *probe) {
	if to, ok := t.space().memory.word(t.regs.Rsp); ok && t.writes {
		t.leaving = append(t.leaving, pendingReturn{p, t.regs.Rsp, to})
	}
}

func (t *thread) noteDepartures() {
	const deepest = 1 << 16
	for _, r := range t.leaving {
		if r.slot == t.regs.Rsp && !r.probe.function.Holds(t.regs.Rip) && len(t.returns) < deepest {
			t.dropSkippedReturns(r.slot)
			t.returns = append(t.returns, r)
		}
	}
	t.leaving = nil
}

// dropSkippedReturns forgets the innermost returns that lie just below the stack in use. Those
// far away are on another stack, which the thread may go back to.
func (t *thread) dropSkippedReturns(sp uint64) {
	const near = 64 << 10
	for n := len(t.returns); n > 0 && sp-t.returns[n-1].slot-1 < near; n-- {
		t.returns = t.returns[:n-1]
	}
}

// watchReturns fills the spare debug registers: with the innermost returns, which normally
// come next, and the outermost, which is the likeliest after a longjmp.
func (t *thread) watchReturns(spare []debugSlot) {
	var last uint64
	for _, r := range slices.Backward(t.returns) {
		if len(spare) == 0 {
			return
		}
		if len(spare) == 1 && last != 0 {
			r = t.returns[0]
		}
		if r.slot != last {
			spare[0], spare, last = debugSlot{kind: target.AccessWatch, addr: r.slot &^ 7, length: 8}, spare[1:], r.slot
		} else if len(spare) == 1 && r == t.returns[0] {
			return
		}
	}
}

// touchedReturn handles a settled thread that has just used a watched return address.
func (t *thread) touchedReturn(slot uint64) {
	s := t.space()
	for i := len(t.returns) - 1; i >= 0; i-- {
		r := t.returns[i]
		if r.slot&^7 != slot {
			continue
		}
		if to, _ := s.memory.word(r.slot); t.regs.Rsp == r.slot+8 && t.regs.Rip == r.to {
			// The frame shows the function at its exit, as those of its ret instructions do.
			m := t.machine(r.probe.Program.Reads)
			m.regs.General[amd64.RSP], m.regs.General[amd64.RIP] = r.slot, r.probe.PC
			t.hit(r.probe, m)
		} else if to == r.to && (t.regs.Rsp != r.slot || s.readsStackTop(t.regs.Rip)) {
			continue // an unwinder has only looked
		}
		t.returns = slices.Delete(t.returns, i, i+1)
	}
}

// readsStackTop tells an instruction that ends at pc and reads (%rsp) from a new call that
// wrote the same return address there. The first ends with the SIB byte for rsp, or that and 0.
func (s *space) readsStackTop(pc uint64) bool {
	const stackBase = 0x24
	var tail [2]byte
	s.Read(pc-2, tail[:])
	return tail[1] == stackBase || tail == [2]byte{stackBase, 0}
}
