package native

import "fmt"

// Placement says how a wanted probe is planted.
type Placement struct {
	// Moved is false if the instruction stays where it is, and nothing was planted.
	Moved bool
	Jump  bool
	// Detail says which sort of jump it is, or why it is none.
	Detail string
	// BodyAt is the address of the body's code, or 0.
	BodyAt uint64
}

// Placement describes the probe that was wanted at addr.
func (p *Patcher) Placement(addr uint64) Placement {
	s := p.slots[addr]
	switch {
	case s == nil && p.unitOf[addr] != nil && p.unitOf[addr].limits[addr].stays:
		return Placement{Detail: p.unitOf[addr].limits[addr].why}
	case s == nil:
		return Placement{Detail: "the instruction cannot be moved for certain"}
	case s.owner.route == byTrap:
		return Placement{Moved: true, Detail: s.owner.why, BodyAt: s.bodyAt}
	case s.owner.route == byShortJump:
		return Placement{true, true, fmt.Sprintf("short jump through %#x", s.owner.room), s.bodyAt}
	case len(s.owner.moved) > 1:
		return Placement{true, true, fmt.Sprintf("over %d instructions from %#x", len(s.owner.moved), s.owner.start()), s.bodyAt}
	}
	return Placement{true, true, "direct", s.bodyAt}
}

func (p *Patcher) trampolineAt(pc uint64) *trampoline {
	i, found := p.search(pc)
	if !found {
		i--
	}
	if i < 0 || pc-p.trampolines[i].base >= uint64(p.trampolines[i].size) {
		return nil
	}
	return p.trampolines[i]
}

// Owns reports whether pc is in code of ours.
func (p *Patcher) Owns(pc uint64) bool { return p.relays[pc] != 0 || p.trampolineAt(pc) != nil }

// Resolve returns the program's own state for a thread at pc.
// It reports false inside a body, where the state is not whole.
func (p *Patcher) Resolve(pc uint64) (Point, bool) {
	if start, ok := p.relays[pc]; ok {
		return Point{PC: start}, true
	}
	t := p.trampolineAt(pc)
	if t == nil {
		return Point{PC: pc}, true
	}
	point, ok := t.points[pc]
	return point, ok
}

// Physical is the inverse of Resolve, for a point that is not Partial. A point AfterSyscall is for
// a thread that is in a system call, which Linux may restart by moving the PC back.
func (p *Patcher) Physical(point Point) uint64 {
	s := p.slots[point.PC]
	if point.AfterSyscall {
		if call := p.slotBefore[point.PC]; call != nil {
			return call.copyAt + uint64(call.Len)
		}
		return point.PC
	}
	switch {
	case s == nil:
		return point.PC
	case point.Fired:
		return s.copyAt
	case s.addr == s.owner.start():
		return point.PC
	}
	return s.entryAt
}

// Landing is where a thread that trapped on a patch belongs.
type Landing struct {
	// Entry runs the probes and then the instruction.
	Entry uint64
	// Stray says that the patch is a jump, which this thread missed. Probes are then those that share it.
	Stray  bool
	Probes []uint64
}

// Land reports whether the byte at addr traps because of a patch.
func (p *Patcher) Land(addr uint64) (Landing, bool) {
	s := p.slots[addr]
	if s == nil || s.owner.route != byTrap && addr == s.owner.start() {
		return Landing{}, false
	}
	landing := Landing{Entry: s.entryAt, Stray: s.owner.route != byTrap}
	if !landing.Stray {
		return landing, true
	}
	for _, o := range s.owner.moved {
		if o.want != nil {
			landing.Probes = append(landing.Probes, o.addr)
		}
	}
	return landing, true
}

// BreakAt returns where an int3 stops a thread that is about to run the probes and the
// instruction at addr. It reports false if a patch traps there already.
func (p *Patcher) BreakAt(addr uint64) (uint64, bool) {
	if s := p.slots[addr]; s != nil {
		return s.entryAt, s.owner.route != byTrap
	}
	return addr, true
}

// Place is a position in a probe's body, or in its twin.
type Place struct {
	// Addr is the probe's address in the program.
	Addr uint64
	Body *Body
	// Base is where this copy of the body starts, and Twin where the one that ends in int3 does.
	Base, Twin uint64
}

// Body finds the body that holds pc. The int3 after a twin belongs to it.
func (p *Patcher) Body(pc uint64) (Place, bool) {
	if t := p.trampolineAt(pc); t != nil {
		for _, s := range t.slots {
			switch {
			case s.body == nil:
			case pc-s.bodyAt < uint64(len(s.body.Code)):
				return Place{s.addr, s.body, s.bodyAt, s.twinAt}, true
			case pc-s.twinAt <= uint64(len(s.body.Code)):
				return Place{s.addr, s.body, s.twinAt, s.twinAt}, true
			}
		}
	}
	return Place{}, false
}

// Repeat returns the bounds of a copy of the probed rep instruction at addr, which
// is followed by int3. A single step would do only one of its rounds.
func (p *Patcher) Repeat(addr uint64) (start, end uint64, ok bool) {
	if s := p.slots[addr]; s != nil && s.repeatAt != 0 {
		return s.repeatAt, s.repeatAt + uint64(s.Len), true
	}
	return 0, 0, false
}
