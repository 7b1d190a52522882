package debuginfo

import (
	"github.com/go-delve/delve/pkg/dwarf/frame"
	"github.com/go-delve/delve/pkg/dwarf/op"
)

// DWARF's numbers for the stack pointer and the return address.
const (
	dwarfSP = 7
	dwarfPC = 16
)

// calleeSaved has a bit for each of rbx, rbp and r12 to r15.
const calleeSaved = 1<<3 | 1<<6 | 0xf<<12

// callFrame returns the rules that find the caller at the scope's PC, or nil.
func (s *Scope) callFrame() (rules *frame.FrameContext) {
	survive(func() {
		for _, table := range s.p.fdes() {
			// Delve does not skip the fields that version 4 added to the CIE.
			if fde, err := table.FDEForPC(s.pc); err == nil && fde.CIE.Version < 4 {
				if found, err := fde.EstablishFrame(s.pc); err == nil {
					rules = found
				}
			}
		}
	})
	return rules
}

// cfa computes the canonical frame address.
func (s *Scope) cfa() []step {
	switch rules := s.rules(); {
	case rules == nil:
	case rules.CFA.Rule == frame.RuleCFA:
		return []step{{op: op.DW_OP_bregx, register: rules.CFA.Reg, arg: uint64(rules.CFA.Offset)}}
	case rules.CFA.Rule == frame.RuleExpression:
		return s.unit.decode(rules.CFA.Expression, s.bias)
	}
	return nil
}

// Unwinder walks up the stack that a frame holds.
type Unwinder struct {
	f         *Snapshot
	registers [len(dwarfRegisters)]uint64
	// known has a bit for each register whose value is that of the current function.
	known uint32
}

// Unwinder starts at the frame's own function.
func (f *Snapshot) Unwinder() Unwinder {
	u := Unwinder{f: f}
	for n := range u.registers {
		if data := f.dwarfRegister(uint64(n)); data != nil {
			u.registers[n], u.known = le.Uint64(data), u.known|1<<n
		}
	}
	return u
}

// Step goes from the current function, which s describes, to its caller, and returns the return
// address. It fails where the collected stack ends, and at a signal handler's frame.
func (u *Unwinder) Step(s *Scope) (pc uint64, ok bool) {
	rules := s.rules()
	if rules == nil || rules.CFA.Rule != frame.RuleCFA || u.known>>rules.CFA.Reg&1 == 0 {
		return 0, false
	}
	cfa := u.registers[rules.CFA.Reg] + uint64(rules.CFA.Offset)
	if cfa <= u.registers[dwarfSP] {
		return 0, false
	}
	u.known &= calleeSaved
	for n, rule := range rules.Regs {
		if n >= uint64(len(u.registers)) || rule.Rule == frame.RuleSameVal {
			continue
		}
		u.known &^= 1 << n
		if rule.Rule != frame.RuleOffset {
			continue
		}
		if data := u.f.read(cfa+uint64(rule.Offset), 8); len(data) == 8 {
			u.registers[n], u.known = le.Uint64(data), u.known|1<<n
		}
	}
	u.registers[dwarfSP], u.known = cfa, u.known|1<<dwarfSP
	return u.registers[dwarfPC], u.known&(1<<dwarfPC) != 0 && u.registers[dwarfPC] != 0
}

// CanUnwind reports whether the program says how to find the caller.
func (s *Scope) CanUnwind() bool { return s.rules() != nil }
