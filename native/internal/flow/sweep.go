package flow

import (
	"debug/elf"
	"slices"

	"github.com/tpserver/tpserver/native/internal/decode"
)

// references are what one function's instructions name. They are held back
// until the whole function has decoded, since misread bytes name anything.
type references struct {
	targets  []uint64 // of direct branches, and where control resumes
	calls    []uint64
	leas     []uint64
	indirect []uint64 // addresses of indirect jumps
}

// sweep decodes the function s from its start and records it.
func (a *analysis) sweep(s span) {
	refs := &a.scratch
	*refs = references{refs.targets[:0], refs.calls[:0], refs.leas[:0], refs.indirect[:0]}
	edges, padding, data := len(a.edges), len(a.padding), len(a.data)
	absolute := a.m.Type == elf.ET_EXEC

	clean := true
	stopped := false   // nothing falls into the current instruction
	var padFrom uint64 // where that began
	for in := range instructions(s.start, a.m.code(s)) {
		if !in.valid() || in.isZeros() {
			clean = false
			continue
		}
		a.boundary.set(in.addr)
		if stopped {
			if in.isPadding() {
				continue
			}
			stopped = false
			refs.targets = append(refs.targets, in.addr)
			if padFrom < in.addr {
				a.padding = append(a.padding, padRun{span{padFrom, in.addr}, true})
			}
		}
		if in.RIPDisp != 0 {
			a.noteOperand(s, in)
		}
		if in.Kind != decode.Plain {
			a.noteTransfer(s, in)
			stopped, padFrom = in.stops(), in.end()
		} else if absolute && in.Len >= 5 {
			if value, ok := in.immediate(); ok {
				a.mentioned.set(value)
			}
		}
	}

	a.bodies = append(a.bodies, s)
	if !clean {
		a.boundary.fill(s, false)
		a.edges, a.padding, a.data = a.edges[:edges], a.padding[:padding], a.data[:data]
		for _, addr := range slices.Concat(refs.targets, refs.calls, refs.leas) {
			a.mentioned.set(addr)
		}
		return
	}
	if stopped {
		a.padding = append(a.padding, padRun{span{padFrom, s.end}, false})
	}
	a.accept(s, refs)
}

// accept records a function that decoded cleanly.
func (a *analysis) accept(s span, refs *references) {
	a.known.fill(s, true)
	a.entry.set(s.start)
	for _, addr := range refs.targets {
		a.entry.set(addr)
	}
	for _, addr := range refs.calls {
		a.entry.set(addr)
		a.called.set(addr)
	}
	for _, addr := range refs.leas {
		a.addressed.set(addr)
	}
	if len(refs.indirect) > 0 {
		a.switchers = append(a.switchers, switcher{s, slices.Clone(refs.indirect), slices.Clone(refs.leas)})
	}
}

// noteTransfer records where an instruction of the function s sends control.
func (a *analysis) noteTransfer(s span, in *instruction) {
	refs := &a.scratch
	switch in.Kind {
	case decode.Jump, decode.CondJump, decode.Loop:
		refs.targets = append(refs.targets, in.target())
		if !s.holds(in.target()) && in.target() != s.end {
			kind := conditionalEdge
			if in.Kind == decode.Jump {
				kind = jumpEdge
			}
			a.edges = append(a.edges, edge{in.addr, in.target(), kind})
		}
	case decode.IndirectJump:
		refs.indirect = append(refs.indirect, in.addr)
	case decode.Call:
		refs.calls = append(refs.calls, in.target())
		refs.targets = append(refs.targets, in.end())
	case decode.Fixed: // may trap or transfer; xbegin also has a target
		refs.targets = append(refs.targets, in.target(), in.end())
	case decode.IndirectCall, decode.Syscall:
		refs.targets = append(refs.targets, in.end())
	case decode.Trap:
		if in.isInt3() {
			refs.targets = append(refs.targets, in.end())
		}
	}
}

// noteOperand records the RIP-relative operand of an instruction of s.
func (a *analysis) noteOperand(s span, in *instruction) {
	target := in.ripTarget()
	op, _ := in.opcode()
	if op == opLea {
		a.scratch.leas = append(a.scratch.leas, target)
	}
	if a.text.holds(target) && in.Kind != decode.Nop && (op != opLea || a.readsThrough(s, in)) {
		a.data = append(a.data, span{target, target + 1})
	}
}

// readsThrough reports whether the instructions just after a lea use its result
// as a memory address, which shows that it points to data.
func (a *analysis) readsThrough(s span, lea *instruction) bool {
	const lookAhead = 8
	reg, addr := lea.destination(), lea.end()
	for range lookAhead {
		in := a.m.instructionAt(addr, s.end)
		if !in.valid() {
			break
		}
		op, _ := in.opcode()
		if in.ModRM != 0 && in.Kind != decode.Nop && op != opLea {
			if o := in.operand(); o.memory && (o.base == reg || o.index == reg) {
				// operand cannot tell r8 from rax under a long vector prefix.
				return op != 0xc4 && op != 0x62
			} else if !o.memory && o.base == reg || o.reg == reg && op != opMovToRM {
				break // may be overwritten
			}
		}
		if in.Kind != decode.Plain && in.Kind != decode.Nop || in.destination() == reg {
			break
		}
		addr = in.end()
	}
	return false
}

// splitInstruction makes addr, a branch target inside an instruction, a
// boundary if both readings end together, as when a branch skips a lock prefix.
func (a *analysis) splitInstruction(addr uint64) bool {
	i, ok := a.functionIndex(addr)
	if !ok {
		return false
	}
	limit := a.bodies[i].end
	in := a.m.instructionAt(addr, limit)
	if !in.valid() || in.Kind != decode.Plain && in.Kind != decode.Nop && in.Kind != decode.Return ||
		in.end() != a.boundary.next(span{addr, limit}) {
		return false
	}
	a.boundary.set(addr)
	return true
}
