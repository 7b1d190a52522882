package flow

import (
	"debug/elf"
	"iter"
	"slices"

	"github.com/tpserver/tpserver/native/internal/decode"
)

const (
	// maxLabelBases bounds the labels tried as the origin of a function's tables.
	maxLabelBases = 8
	// maxLookBack bounds, in bytes, the search for what set a register.
	maxLookBack = 1024
)

// A switcher is a function with indirect jumps.
type switcher struct {
	span
	jumps []uint64
	leas  []uint64 // the addresses that it computes
}

// markJumpTables marks the targets of jump tables, and records which indirect
// jumps stay in their function.
//
// Compilers hoist, spill and share a table's address, so finding targets does
// not rely on following it to the jump. Every address that a switcher computes
// is tried as a table of offsets, which other data almost never resembles.
// Tables of absolute addresses are covered by the search for pointers.
func (a *analysis) markJumpTables() {
	var starts []uint64 // one table ends where the next begins
	for i := range a.switchers {
		sw := &a.switchers[i]
		sums := false
		for _, jump := range sw.jumps {
			table, sum := a.jumpSource(sw.span, jump)
			starts, sums = append(starts, table), sums || sum
		}
		if sums && a.m.Type == elf.ET_EXEC {
			sw.leas = append(sw.leas, a.constants(sw.span)...)
		}
		slices.Sort(sw.leas)
		sw.leas = slices.Compact(sw.leas)
		starts = append(starts, sw.leas...)
	}
	slices.Sort(starts)
	extent := func(table uint64) span {
		if i, _ := slices.BinarySearch(starts, table+1); i < len(starts) {
			return span{table, starts[i]}
		}
		return span{table, ^uint64(0)}
	}

	for _, sw := range a.switchers {
		// Differences of labels, as in glibc's printf, count from a label.
		labels := slices.DeleteFunc(slices.Clone(sw.leas), func(addr uint64) bool {
			return !a.Boundary(addr) || !sw.holds(addr) || addr == sw.start
		})
		labels = labels[:min(len(labels), maxLabelBases)]
		computes := len(labels) > 0
		for _, table := range sw.leas {
			computes = a.markOffsets(sw, extent(table), table) || computes
			for _, label := range labels {
				a.markOffsets(sw, extent(table), label)
			}
		}

		seen := map[uint64]bool{0: false}
		for _, jump := range sw.jumps {
			table, sum := a.jumpSource(sw.span, jump)
			if _, ok := seen[table]; !ok {
				seen[table] = a.linkAddresses(sw, extent(table), a.caseCount(sw.span, jump))
			}
			if sum && computes || seen[table] || a.frames.hasFrame(jump) {
				a.innerJumps = append(a.innerJumps, uint32(jump-a.base))
			}
		}
	}
	slices.Sort(a.innerJumps)
}

// markOffsets marks the targets of table, read as 32-bit offsets from origin,
// for as long as they are instructions. It reports whether there were any.
func (a *analysis) markOffsets(sw switcher, table span, origin uint64) bool {
	slot := table.start
	for ; slot < table.end; slot += 4 {
		offset, ok := a.m.word(slot, 4)
		target := origin + uint64(int32(offset))
		// A case that cannot happen may point just past a function.
		if !ok || !a.Boundary(target) && (a.Known(target) || !a.Known(target-1)) {
			break
		}
		a.mentioned.set(target)
		if origin == table.start && !sw.holds(target) && target != sw.end {
			a.edges = append(a.edges, edge{sw.start, target, internalEdge})
		}
	}
	if slot > table.start && origin == table.start {
		a.data = append(a.data, span{table.start, slot})
	}
	return slot > table.start
}

// linkAddresses reports whether table holds addresses inside sw, unlike a table
// of functions. If so, its other entries lead to the cold parts of sw. The
// table is known to have at least count entries.
func (a *analysis) linkAddresses(sw switcher, table span, count uint64) (inner bool) {
	first, confirmed := len(a.edges), len(a.edges)
	for slot := table.start; slot < table.end; slot += 8 {
		target := a.relocs.pointer(a.m, slot)
		if !a.Boundary(target) && target != sw.end {
			break
		}
		if sw.holds(target) && target != sw.start {
			inner, confirmed = true, len(a.edges)
		} else if target != sw.end {
			a.edges = append(a.edges, edge{sw.jumps[0], target, internalEdge})
			if (slot-table.start)/8 < count {
				confirmed = len(a.edges)
			}
		}
	}
	if !inner {
		a.edges = a.edges[:first]
		return false
	}
	// Entries after the last certain one may belong to whatever follows the table.
	for i := confirmed; i < len(a.edges); i++ {
		a.edges[i].kind = trailingEdge
	}
	return true
}

// jumpSource says where the indirect jump at addr in the function s gets its
// target: from a table of addresses, as a sum, or neither.
func (a *analysis) jumpSource(s span, addr uint64) (table uint64, sum bool) {
	in := a.m.instructionAt(addr, s.end)
	o := in.operand()
	if !o.memory {
		var ok bool
		if in, ok = a.lastWrite(s, addr, o.base, true); !ok {
			return 0, false
		}
		switch op, _ := in.opcode(); op {
		case opAddToRM, opAddToReg, opAddImmAX, opArithImm:
			return 0, true
		case opLea:
			return 0, in.operand().index != noRegister
		case opMovToReg:
			o = in.operand()
		}
	}
	if !o.memory || o.index == noRegister || o.scale != 8 {
		return 0, false
	}
	if o.base == noRegister {
		return o.disp, false
	}
	if lea, ok := a.lastWrite(s, in.addr, o.base, false); ok && lea.RIPDisp != 0 {
		if op, _ := lea.opcode(); op == opLea {
			return lea.ripTarget() + o.disp, false
		}
	}
	return 0, false
}

// lastWrite returns the nearest instruction of s before addr that sets reg. If
// straight is true, it looks only at instructions that fall through to addr.
func (a *analysis) lastWrite(s span, addr uint64, reg int, straight bool) (instruction, bool) {
	for in := range a.backwards(s, addr) {
		if in.destination() == reg {
			return in, true
		}
		if straight && in.endsBlock() {
			break
		}
	}
	return instruction{}, false
}

// caseCount returns how many cases the range check before a table's jump lets
// through, or 0 if there is no such check.
func (a *analysis) caseCount(s span, jump uint64) uint64 {
	const above = 7
	checked := false
	for in := range a.backwards(s, jump) {
		if limit, ok := in.comparedWith(); ok && checked {
			return limit + 1
		}
		if in.endsBlock() || in.Kind == decode.CondJump && (checked || in.Cond != above) {
			break
		}
		checked = checked || in.Kind == decode.CondJump
	}
	return 0
}

// backwards yields the instructions of s that lie shortly before addr, nearest first.
func (a *analysis) backwards(s span, addr uint64) iter.Seq[instruction] {
	return func(yield func(instruction) bool) {
		for at := addr; at > s.start && addr-at < maxLookBack; {
			if at--; a.Boundary(at) && !yield(a.m.instructionAt(at, s.end)) {
				return
			}
		}
	}
}

// constants returns the addresses that s holds as immediates or displacements,
// as code at a fixed address does in place of lea.
func (a *analysis) constants(s span) []uint64 {
	var found []uint64
	for in := range instructions(s.start, a.m.code(s)) {
		value, ok := in.immediate()
		if !ok && in.ModRM != 0 && in.RIPDisp == 0 {
			value = in.operand().disp
		}
		if a.m.segmentAt(value) != nil {
			found = append(found, value)
		}
	}
	return found
}
