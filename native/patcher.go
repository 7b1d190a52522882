package native

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/tpserver/tpserver/native/internal/decode"
)

// Want asks for a probe at one address. It must not change once given to a Patcher.
type Want struct {
	Module *Module
	// Body runs before the instruction. Without one, Trap is set and the server does the work.
	Body *Body
	// Trap, if not empty, is the reason to use int3 although a jump may be possible.
	Trap string
	// JumpOnly leaves the probe out if it cannot have a jump.
	JumpOnly bool
}

// A unit is the code that is planned as a whole. See Module.unitAt.
type unit struct {
	module      *Module
	start, end  uint64
	wants       map[uint64]*Want
	limits      map[uint64]limit
	trampolines []*trampoline
}

// A Patcher keeps the code of one address space in step with the probes wanted in it.
//
// While Apply runs, no thread may run, and none may keep an address inside a trampoline:
// the caller takes threads out with Resolve and puts them back with Physical. Return
// addresses and signal frames never hold such addresses, so memory is reused at once.
type Patcher struct {
	// KeepCalls forbids moving calls, for a program with a shadow stack.
	KeepCalls bool

	memory Memory
	arena  arena
	units  map[uint64]*unit // by start
	unitOf map[uint64]*unit // by wanted address
	dirty  map[*unit]bool
	// scratch is where trampolines are assembled.
	scratch []byte

	trampolines []*trampoline     // by base
	slots       map[uint64]*slot  // by original address
	slotBefore  map[uint64]*slot  // moved system calls, by the address after them
	relays      map[uint64]uint64 // from each room and hop to the start of its region
}

// NewPatcher returns a Patcher with no probes.
func NewPatcher(memory Memory) *Patcher {
	return &Patcher{
		memory: memory,
		arena:  arena{memory: memory, mirror: map[uint64]bool{}, hopBytes: map[uint64]bool{}},
		units:  map[uint64]*unit{}, unitOf: map[uint64]*unit{}, dirty: map[*unit]bool{},
		slots: map[uint64]*slot{}, slotBefore: map[uint64]*slot{}, relays: map[uint64]uint64{},
	}
}

// Set asks for a probe at addr from the next Apply on, or for none if want is nil.
func (p *Patcher) Set(addr uint64, want *Want) {
	if u := p.unitOf[addr]; u != nil {
		delete(u.wants, addr)
		delete(p.unitOf, addr)
		p.dirty[u] = true
	}
	if want == nil {
		return
	}
	start, end := want.Module.unitAt(addr)
	u := p.units[start]
	if u == nil {
		u = &unit{start: start, wants: map[uint64]*Want{}, limits: map[uint64]limit{}}
		p.units[start] = u
	}
	u.module, u.end = want.Module, end
	u.wants[addr], p.unitOf[addr], p.dirty[u] = want, u, true
}

// Lift takes out the patches of code that overlaps a range, until the next Apply.
func (p *Patcher) Lift(start, end uint64) {
	for _, u := range p.units {
		if u.start < end && start < max(u.end, u.start+decode.MaxLen) {
			p.keep(u, nil)
			p.dirty[u] = true
		}
	}
}

// Apply changes the program's code. A probe that cannot have a jump gets a trap,
// and one whose instruction cannot move is left to the caller. See Placement.
func (p *Patcher) Apply() {
	for _, u := range slices.SortedFunc(maps.Keys(p.dirty), func(a, b *unit) int { return cmp.Compare(a.start, b.start) }) {
		clear(u.limits)
		for !p.replan(u) {
		}
		if len(u.wants) == 0 {
			delete(p.units, u.start)
		}
	}
	clear(p.dirty)
}

// replan makes one attempt to plant a unit. Each failure adds a limit, so attempts end.
func (p *Patcher) replan(u *unit) bool {
	var regions []*region
	for _, list := range p.listings(u) {
		for _, o := range list {
			if p.KeepCalls && o.isCall() {
				u.limits[o.addr] = limit{true, "the program has a shadow stack"}
			}
		}
		regions = append(regions, plan(list, u.limits)...)
	}
	// A short jump's room may lie in another region, so those two change together.
	hasRooms := func(r *region) bool { return r.route == byShortJump }
	if slices.ContainsFunc(regions, hasRooms) || slices.ContainsFunc(u.trampolines, func(t *trampoline) bool { return hasRooms(t.region) }) {
		p.keep(u, nil)
	}
	regions = p.keep(u, regions)
	slices.SortStableFunc(regions, func(a, b *region) int { return cmp.Compare(a.route, b.route) })

	ok := true
	for _, r := range regions {
		if r.route == byShortJump && !ok {
			continue // its room may not have been freed
		}
		if failed := p.plant(u, r); failed.why != "" {
			ok = false
			for _, o := range r.moved {
				u.limits[o.addr] = failed
			}
		}
	}
	return ok
}

// listings decodes a unit: as a whole if it is what the analysis saw, else each wanted instruction alone.
func (p *Patcher) listings(u *unit) [][]*original {
	if len(u.wants) == 0 {
		return nil
	}
	code := make([]byte, u.end-u.start)
	whole := listUnit(u.module, u.start, code[:p.memory.Read(u.start, code)], u.wants)
	lists := [][]*original{whole}
	for _, addr := range slices.Sorted(maps.Keys(u.wants)) {
		i, listed := slices.BinarySearchFunc(whole, addr, func(o *original, addr uint64) int { return cmp.Compare(o.addr, addr) })
		if listed {
			continue
		}
		code := make([]byte, decode.MaxLen)
		o := decodeOne(addr, code[:p.memory.Read(addr, code)])
		o.want = u.wants[addr]
		// The int3 will be inside the instruction before, which must then run from a copy.
		if o.overlaps = i > 0 && addr < whole[i-1].end(); o.overlaps {
			if whole[i-1].overlaps = true; whole[i-1].want == nil {
				whole[i-1].want = &Want{}
			}
		}
		lists = append(lists, []*original{o})
	}
	return lists
}

// keep removes the unit's trampolines that serve none of the regions, and returns the regions that have none.
func (p *Patcher) keep(u *unit, regions []*region) (missing []*region) {
	byStart := map[uint64]*region{}
	for _, r := range regions {
		byStart[r.start()] = r
	}
	var kept []*trampoline
	for _, t := range slices.Backward(u.trampolines) { // rooms go before their hosts
		if r := byStart[t.start()]; r != nil && t.serves(r) {
			delete(byStart, r.start())
			kept = append(kept, t)
		} else {
			p.remove(t)
		}
	}
	slices.Reverse(kept)
	u.trampolines = kept
	return slices.DeleteFunc(regions, func(r *region) bool { return byStart[r.start()] == nil })
}

// plant builds a region's trampoline and leads the program to it, or returns what prevents that.
func (p *Patcher) plant(u *unit, r *region) limit {
	t := &trampoline{region: r, points: map[uint64]Point{}}
	p.scratch, _ = t.assemble(0, p.scratch) // only to learn the size
	base, err := p.arena.allocate(r.start(), t.size)
	if err != nil {
		return limit{true, err.Error()}
	}
	code, err := t.assemble(base, p.scratch)
	if err == nil {
		err = p.memory.Write(base, code)
	}
	if err == nil {
		err = p.divert(t)
	}
	if err != nil {
		p.arena.release(base, t.size)
		return limit{r.route == byTrap, err.Error()}
	}
	u.trampolines = append(u.trampolines, t)
	i, _ := p.search(base)
	p.trampolines = slices.Insert(p.trampolines, i, t)
	for _, s := range t.slots {
		if p.slots[s.addr] = s; s.Kind == decode.Syscall {
			p.slotBefore[s.end()] = s
		}
	}
	for _, relay := range []uint64{t.room, t.hop} {
		if relay != 0 {
			p.relays[relay] = t.start()
		}
	}
	return limit{}
}

// divert writes the patches that lead from a region to its trampoline.
func (p *Patcher) divert(t *trampoline) (err error) {
	patch := func(addr uint64, data []byte) {
		if err == nil && len(data) > 0 {
			if err = p.memory.Patch(addr, data); err == nil {
				t.patches = append(t.patches, addr)
			}
		}
	}
	if t.route == byTrap {
		patch(t.start(), []byte{int3})
		return err
	}
	from, target := cmp.Or(t.room, t.start()), t.slots[0].entryAt
	if t.route == byShortJump || len(t.moved) > 1 && t.moved[0].Len < jumpSize {
		if t.hop, err = p.arena.hop(from, target); err != nil {
			return err
		}
		target = t.hop
	}
	code := binary.LittleEndian.AppendUint32([]byte{0xe9}, uint32(target-from-jumpSize))
	if t.route == byShortJump {
		patch(t.room, code)
		code = []byte{0xeb, byte(t.room - t.start() - shortJumpSize)}
	}
	// The rest traps, but for the rooms that other regions fill.
	at := t.start()
	for _, stop := range append(slices.Clone(t.lends), t.end()) {
		patch(at, append(code, bytes.Repeat([]byte{int3}, max(int(stop-at)-len(code), 0))...))
		at, code = stop+jumpSize, nil
	}
	if err != nil {
		p.undivert(t)
	}
	return err
}

func (p *Patcher) undivert(t *trampoline) {
	for _, addr := range slices.Backward(t.patches) {
		p.memory.Unpatch(addr)
	}
	p.arena.releaseHop(t.hop)
}

func (p *Patcher) remove(t *trampoline) {
	p.undivert(t)
	p.arena.release(t.base, t.size)
	delete(p.relays, t.room)
	delete(p.relays, t.hop)
	for _, s := range t.slots {
		delete(p.slots, s.addr)
		delete(p.slotBefore, s.end())
	}
	i, _ := p.search(t.base)
	p.trampolines = slices.Delete(p.trampolines, i, i+1)
}

func (p *Patcher) search(addr uint64) (int, bool) {
	return slices.BinarySearchFunc(p.trampolines, addr, func(t *trampoline, addr uint64) int { return cmp.Compare(t.base, addr) })
}
