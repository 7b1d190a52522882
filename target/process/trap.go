package process

import (
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
)

// trapped handles a signal that an instruction raised, and reports whether it was our doing.
func (t *thread) trapped(info *siginfo) bool {
	var handle func()
	switch sig, code := info.signal(), info.code(); {
	case sig != unix.SIGTRAP:
		handle = t.explainFault(info)
	case code == trapInt3:
		handle = t.explainInt3(t.raw.Rip - 1)
	case code == trapHandler && t.request == unix.PTRACE_SINGLESTEP:
		t.stop = eventStop // no signal was sent, and none can be delivered from here
		t.stepFrom = 0
		t.stepped()
		return true
	case code == trapBreak || code == trapStep || code == trapHardware:
		handle = t.explainDebug()
	}
	if handle == nil {
		return false
	}
	t.mend(info.signal())
	if !t.gone {
		handle()
	}
	return true
}

// The explain methods return what to do about a trap, or nil if it is the program's own.

func (t *thread) explainInt3(at uint64) func() {
	s := t.space()
	if at == t.stepEnd {
		return func() {
			t.jump(at)
			t.stepped()
		}
	}
	if addr, ok := s.breakAt[at]; ok {
		return func() { t.arrive(addr) }
	}
	if landing, ok := s.patcher.Land(at); ok {
		return func() { t.land(at, landing) }
	}
	place, ok := s.patcher.Body(at)
	if !ok {
		return nil
	}
	offset := int(at - place.Base)
	if offset == len(place.Body.Code) {
		return func() { t.settleAt(native.Point{PC: place.Addr, Fired: true}) }
	}
	if first, ok := place.Body.Escapes[offset]; ok {
		return func() {
			t.settleAt(native.Point{PC: place.Addr, Fired: true})
			t.interpretSite(first)
			t.charge(place.Addr, trapping)
		}
	}
	return nil
}

func (t *thread) explainFault(info *siginfo) func() {
	s, pc := t.space(), t.raw.Rip
	if place, ok := s.patcher.Body(pc); ok {
		recovery, ok := place.Body.Faults[int(pc-place.Base)]
		if !ok { // the program has damaged our memory, and its registers cannot be restored
			t.settleAt(native.Point{PC: pc})
			return nil
		}
		return func() {
			t.jump(place.Base + uint64(recovery))
			t.charge(place.Addr, faulting)
		}
	}
	if landing, ok := s.patcher.Land(pc); ok && landing.Stray && info.signal() == unix.SIGILL {
		return func() { t.land(pc, landing) }
	}
	// GDB has the functions that it calls return to a breakpoint on the stack, which is not executable.
	if addr, ok := s.breakAt[pc]; ok && info.signal() == unix.SIGSEGV && info.address() == pc && s.breakpointAt(addr) != nil {
		return func() { t.arrive(addr) }
	}
	return nil
}

func (t *thread) explainDebug() func() {
	hit, stepped := t.takeDebugHits(), t.request == unix.PTRACE_SINGLESTEP
	if len(hit) == 0 && !stepped {
		return nil
	}
	return func() {
		if len(hit) > 0 {
			t.debugTrap(hit, stepped)
		} else {
			t.stepped()
		}
	}
}

// land handles a trap on a patch. The usual case only moves the thread to the trampoline.
func (t *thread) land(addr uint64, landing native.Landing) {
	s := t.space()
	switch {
	case landing.Stray:
		t.jump(landing.Entry)
		t.chargeStray(landing.Probes)
	case s.breakpointAt(addr) != nil || s.interprets(addr):
		t.arrive(addr)
	case s.run != nil && s.run.owesIgnore: // the halt for that would put the thread back before the trap
		t.arrive(addr)
		t.charge(addr, trapping)
	default:
		t.jump(landing.Entry)
		t.charge(addr, trapping)
	}
}

// arrive handles a thread that has stopped just before the probes and the breakpoint at addr.
func (t *thread) arrive(addr uint64) {
	t.settleAt(native.Point{PC: addr})
	t.fire()
	if t.space().interprets(addr) {
		t.charge(addr, trapping)
	}
	t.meetBreakpoint()
}
