package process

import (
	"cmp"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

// Debug registers: Intel SDM volume 3, section 18.2.
const (
	debugStatus  = debugRegisters + 6*8
	debugControl = debugRegisters + 7*8
	// userTop bounds the addresses that Linux lets a debug register hold.
	userTop = 1<<47 - pageSize
)

var errNoDebugRegister = errors.New("the processor's four debug registers are not enough; delete a watchpoint, or watch fewer bytes")

// A debugSlot is the use of one debug register. Its length is 0 if it has none.
type debugSlot struct {
	kind   target.BreakpointKind
	addr   uint64
	length int
	// It serves one of GDB's breakpoints, or else a watch probe.
	breakpoint *breakpoint
	probe      *probe
}

type debugSlots [4]debugSlot

// control returns the slot's bits of DR7, for register n.
func (s debugSlot) control(n int) uintptr {
	if s.length == 0 {
		return 0
	}
	access := map[target.BreakpointKind]uintptr{target.WriteWatch: 1, target.AccessWatch: 3}[s.kind]
	size := map[int]uintptr{2: 1, 4: 3, 8: 2}[s.length]
	return 1<<(2*n) | (access|size<<2)<<(16+4*n)
}

// planDebug shares the registers out among breakpoints and probes. Threads load them as they resume.
func (s *space) planDebug() error {
	var wants []debugSlot
	for id, b := range s.breakpoints {
		if id.kind == target.Software {
			continue
		}
		if id.addr >= userTop || id.length < 0 || id.length > 8*len(debugSlots{}) || id.addr+uint64(id.length) > userTop {
			return errNoDebugRegister
		}
		if id.kind == target.Hardware {
			at, _ := s.patcher.BreakAt(id.addr)
			wants = append(wants, debugSlot{kind: id.kind, addr: at, length: 1, breakpoint: b})
		}
		for addr, end := id.addr, id.addr+uint64(id.length); addr < end; {
			size := uint64(8)
			for addr%size != 0 || addr+size > end {
				size /= 2
			}
			wants = append(wants, debugSlot{kind: id.kind, addr: addr, length: int(size), breakpoint: b})
			addr += size
		}
	}
	slices.SortFunc(wants, func(a, b debugSlot) int { return cmp.Or(cmp.Compare(a.addr, b.addr), cmp.Compare(a.kind, b.kind)) })
	if s.run != nil {
		wants = append(wants, s.run.debugWants()...)
	}
	if len(wants) > len(debugSlots{}) {
		return errNoDebugRegister
	}
	if len(wants) > 0 {
		if err := checkDebugRegisters(); err != nil {
			return err
		}
	}
	s.debugWants = wants
	return nil
}

// loadDebug brings a stopped thread's debug registers up to date.
func (t *thread) loadDebug() {
	var slots debugSlots
	if !t.process.hidden {
		copy(slots[:], t.space().debugWants)
	}
	t.setDebug(slots)
}

func (t *thread) setDebug(slots debugSlots) {
	if slots == t.debug {
		return
	}
	_ = ptrace(unix.PTRACE_POKEUSR, t.tid, debugControl, 0)
	var control uintptr
	for n, slot := range slots {
		if slot.length == 0 {
			continue
		}
		_ = ptrace(unix.PTRACE_POKEUSR, t.tid, uintptr(debugRegisters+8*n), uintptr(slot.addr))
		control |= slot.control(n)
	}
	if err := ptrace(unix.PTRACE_POKEUSR, t.tid, debugControl, control); err != nil {
		t.d.Log.Warn("cannot set the debug registers", "thread", t.tid, "error", err)
	}
	t.debug = slots
}

// takeDebugHits returns the slots that caused the last debug trap.
func (t *thread) takeDebugHits() (hit []debugSlot) {
	if t.debug == (debugSlots{}) {
		return nil
	}
	var status uint64
	_ = ptraceWith(unix.PTRACE_PEEKUSR, t.tid, debugStatus, &status)
	_ = ptrace(unix.PTRACE_POKEUSR, t.tid, debugStatus, 0)
	// Of two registers with the same contents, an emulator may name only one.
	for _, slot := range t.debug {
		for n, named := range t.debug {
			if status>>n&1 != 0 && slot.length != 0 && slot.addr == named.addr && slot.control(0) == named.control(0) {
				hit = append(hit, slot)
				break
			}
		}
	}
	return hit
}

// debugTrap handles a trap from debug registers, which may also have ended a step.
func (t *thread) debugTrap(hit []debugSlot, stepped bool) {
	s := t.space()
	point, whole := s.patcher.Resolve(t.raw.Rip)
	executes := slices.ContainsFunc(hit, func(slot debugSlot) bool { return slot.kind == target.Hardware })
	if !whole || !executes && point.Fired && !point.Partial && !s.instructionAt(point.PC).Repeats && !s.interprets(point.PC) {
		return // a probe's body touched the memory, which the program must not seem to have done
	}
	for point.Partial && t.stepQuietly() { // half a call cannot be shown, and undoing it would trap again
		point, _ = s.patcher.Resolve(t.raw.Rip)
	}
	if t.settle(); t.gone {
		return
	}
	for _, slot := range hit {
		switch b := slot.breakpoint; {
		case slot.probe != nil:
			t.watchHit(slot.probe)
		case b.Kind != target.Hardware:
			t.post(target.Event{Kind: target.Watched, Addr: slot.addr, Watch: b.Kind})
		case t.pending == nil:
			if t.fire(); t.stopsAt(b) {
				t.post(target.Event{Kind: target.HardwareBreak})
			}
		}
	}
	if stepped && !executes {
		t.stepped()
	}
}

// stepQuietly runs one machine instruction, whatever it touches. It reports false if that failed.
func (t *thread) stepQuietly() (ok bool) {
	t.undisturbed(func() {
		t.run(unix.PTRACE_SINGLESTEP, 0)
		if status, alive := t.d.awaitStop(t); alive && eventOf(status) == 0 && status.StopSignal() == unix.SIGTRAP {
			t.enter(signalStop)
			ok = true
		} else if alive {
			t.request = unix.PTRACE_CONT
			t.stopped(status)
			ok = eventOf(status) == unix.PTRACE_EVENT_STOP && !t.running
		}
	})
	return ok
}
