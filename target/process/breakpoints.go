package process

import (
	"errors"
	"slices"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/target"
)

type breakpointID struct {
	kind target.BreakpointKind
	addr uint64
	// length is 0 for the kinds that stop at an instruction.
	length int
}

// A breakpoint is one of GDB's.
type breakpoint struct{ target.Breakpoint }

func idOf(b target.Breakpoint) breakpointID {
	if b.Kind == target.Software || b.Kind == target.Hardware {
		b.Length = 0
	}
	return breakpointID{b.Kind, b.Addr, b.Length}
}

func (s *space) breakpointAt(addr uint64) *breakpoint {
	return s.breakpoints[breakpointID{target.Software, addr, 0}]
}

// watches reports whether one of GDB's watchpoints covers addr.
func (s *space) watches(addr uint64) bool {
	for id := range s.breakpoints {
		if addr-id.addr < uint64(id.length) {
			return true
		}
	}
	return false
}

func (d *debugger) Insert(pid int, b target.Breakpoint) error {
	if b.Kind == target.ReadWatch {
		return errors.New("x86 cannot watch reads alone; use awatch")
	}
	for _, code := range slices.Concat(b.Conditions, b.Commands) {
		if err := agentexpr.Check(code); err != nil {
			return err
		}
	}
	return d.withProcess(pid, func(p *process) error { return p.space.insert(b) })
}

func (s *space) insert(b target.Breakpoint) (err error) {
	id := idOf(b)
	if at, _ := s.patcher.BreakAt(b.Addr); b.Kind == target.Software {
		s.dropLostInt3s(s.int3s.within(at, at+1))
	}
	if old := s.breakpoints[id]; old != nil {
		old.Breakpoint = b
		return nil
	}
	if b.Kind == target.Software {
		if err = s.placeInt3(b.Addr); err == nil {
			s.breakpoints[id] = &breakpoint{b}
		}
		return err
	}
	s.halt()
	s.breakpoints[id] = &breakpoint{b}
	if err = s.planDebug(); err != nil {
		delete(s.breakpoints, id)
		_ = s.planDebug()
	}
	return err
}

func (d *debugger) Remove(pid int, b target.Breakpoint) error {
	return d.withProcess(pid, func(p *process) error {
		if found := p.space.breakpoints[idOf(b)]; found != nil {
			p.space.removeBreakpoint(found)
		}
		return nil
	})
}

// dropLostInt3s forgets those of the int3s whose code has gone, and their breakpoints.
// GDB does not remove the breakpoints of a library that was unloaded.
func (s *space) dropLostInt3s(int3s edits) {
	for _, e := range slices.Clone(int3s) {
		if !e.intact(s.memory) {
			delete(s.breakpoints, breakpointID{target.Software, s.breakAt[e.addr], 0})
			delete(s.breakAt, e.addr)
			s.int3s.undo(s.memory, e.addr)
		}
	}
}

func (s *space) removeBreakpoints(match func(*breakpoint) bool) {
	for _, b := range s.breakpoints {
		if match(b) {
			s.removeBreakpoint(b)
		}
	}
}

func (s *space) removeBreakpoint(b *breakpoint) {
	s.halt() // a thread may have hit it already
	delete(s.breakpoints, idOf(b.Breakpoint))
	if b.Kind != target.Software {
		_ = s.planDebug()
	} else if at, _ := s.patcher.BreakAt(b.Addr); !s.needsInt3(b.Addr) && s.breakAt[at] == b.Addr {
		s.int3s.undo(s.memory, at)
		delete(s.breakAt, at)
	}
}

// placeInt3 makes threads trap before the probes and the instruction at addr.
func (s *space) placeInt3(addr uint64) error {
	at, needed := s.patcher.BreakAt(addr)
	if _, placed := s.breakAt[at]; placed || !needed {
		return nil
	}
	if len(s.patches.within(at, at+1)) > 0 { // padding, or the middle of an instruction: never run
		return nil
	}
	err := s.int3s.apply(s.memory, at, int3)
	if err == nil {
		s.breakAt[at] = addr
		s.logEdits(s.int3s, at)
	}
	return err
}

// placeBreakpoints puts the int3s back after the patches have changed.
func (s *space) placeBreakpoints() {
	clear(s.breakAt)
	for id := range s.breakpoints {
		if id.kind == target.Software {
			_ = s.placeInt3(id.addr)
		}
	}
	if s.run != nil {
		s.run.placeInt3s()
	}
	_ = s.planDebug()
}

// meetBreakpoint decides whether the breakpoint at a settled thread's PC, if any, stops it.
func (t *thread) meetBreakpoint() {
	if b := t.space().breakpointAt(t.regs.Rip); b != nil && !t.passed {
		if t.passed = !t.stopsAt(b); !t.passed {
			t.post(target.Event{Kind: target.SoftwareBreak})
		}
	}
}

// stopsAt runs a breakpoint's conditions and commands, and reports whether GDB is to be told.
func (t *thread) stopsAt(b *breakpoint) bool {
	if t.process.hidden {
		return false
	}
	if len(b.Conditions)+len(b.Commands) == 0 {
		return !t.d.unattended
	}
	m := t.machine(amd64.General | amd64.Bases)
	holds := func(code []byte) bool {
		value, err := agentexpr.Evaluate(code, m, t.d.Output)
		return value != 0 || err != nil
	}
	if len(b.Conditions) > 0 && !slices.ContainsFunc(b.Conditions, holds) {
		return false
	}
	for _, code := range b.Commands {
		if _, err := agentexpr.Evaluate(code, m, t.d.Output); err != nil {
			t.d.Log.Debug("a breakpoint's command failed", "error", err)
		}
	}
	return len(b.Commands) == 0 && !t.d.unattended
}
