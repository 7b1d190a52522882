package native

import (
	"slices"
	"sort"
)

const (
	jumpSize      = 5
	shortJumpSize = 2
	int3          = 0xcc
	// longestRun bounds the instructions of a region that grows only to save a jump.
	longestRun = 16
)

// trapBytes raise SIGTRAP or SIGILL as the first byte of an instruction on every x86-64
// processor. Their order is that in which they are tried as the top byte of a displacement:
// downwards first, then far enough up to leave the heap room.
var trapBytes = []byte{int3, 0xce, 0xd4, 0xea, 0x9a, 0x82, 0x60, 0x61, 0x3f, 0x37, 0x2f, 0x27, 0x1f, 0x1e, 0x17, 0x16, 0x0e, 0x07, 0x06}

// route is how control gets from a region to its trampoline.
type route uint8

const (
	byJump route = iota
	byShortJump
	byTrap
)

// A region is a run of instructions that move to one trampoline.
//
// Whatever is written over them, each keeps a first byte that leads to its copy: the jump,
// or a byte that traps. So a branch that the analysis missed, or a signal handler's return,
// costs time and does no harm.
type region struct {
	moved []*original
	route route
	// room is where a short jump lands: in padding, or in the freed bytes of another region.
	room uint64
	// lends has the rooms in this region's freed bytes, in order.
	lends []uint64
	// why says why the route is byTrap.
	why string
}

func (r *region) start() uint64 { return r.moved[0].addr }
func (r *region) end() uint64   { return r.moved[len(r.moved)-1].end() }

// limit is a way of planting that has failed for an instruction.
type limit struct {
	// stays forbids moving the instruction. Otherwise only a jump is forbidden.
	stays bool
	why   string
}

// extent is a range of indexes into a planner's list.
type extent struct{ lo, hi int }

// A planner chooses the regions of one unit.
type planner struct {
	list   []*original
	limits map[uint64]limit
	// jumps are the regions that start with a full jump, in order.
	jumps []extent
	// taken has the bytes of rooms, and of padding that a jump runs into.
	taken   map[uint64]bool
	rooms   []uint64
	regions []*region
}

// plan returns regions for all the wanted instructions of list that can move.
func plan(list []*original, limits map[uint64]limit) []*region {
	p := &planner{list: list, limits: limits, taken: map[uint64]bool{}}
	var cramped []extent
	for i := 0; i < len(list); i++ {
		switch o := list[i]; {
		case o.want == nil, !p.movable(i):
		case o.want.Trap != "":
			p.trap(i, o.want.Trap)
		case o.overlaps:
			p.trap(i, "a branch lands inside the instruction")
		case limits[o.addr].why != "":
			p.trap(i, limits[o.addr].why)
		default:
			e := p.grow(extent{i, i + 1})
			if p.size(e) >= jumpSize {
				p.addJump(p.joinPrevious(e))
			} else {
				cramped = append(cramped, e)
			}
			i = e.hi - 1
		}
	}
	for _, e := range cramped {
		p.take(p.list[e.lo].addr, shortJumpSize)
	}
	for _, e := range cramped {
		p.addShortJump(e)
	}
	for _, e := range p.jumps {
		host := &region{moved: list[e.lo:e.hi]}
		for _, room := range p.rooms {
			if host.start() < room && room < host.end() {
				host.lends = append(host.lends, room)
			}
		}
		slices.Sort(host.lends)
		p.regions = append(p.regions, host)
	}
	return p.regions
}

func (p *planner) trap(i int, why string) {
	if want := p.list[i].want; want != nil && !want.JumpOnly {
		p.regions = append(p.regions, &region{moved: p.list[i : i+1], route: byTrap, why: why})
	}
}

func (p *planner) movable(i int) bool {
	return !p.limits[p.list[i].addr].stays && p.list[i].understood()
}

// shares reports whether instruction i may be in a region that starts with a jump.
func (p *planner) shares(i int) bool {
	if i < 0 || i >= len(p.list) {
		return false
	}
	o := p.list[i]
	return !o.dead && !o.overlaps && (o.want == nil || o.want.Trap == "") && p.limits[o.addr].why == "" && p.movable(i)
}

func (p *planner) extendUp(e *extent) bool {
	ok := p.shares(e.hi) && !p.list[e.hi].entry
	if ok {
		e.hi++
	}
	return ok
}

func (p *planner) extendDown(e *extent) bool {
	ok := !p.list[e.lo].entry && p.shares(e.lo-1)
	if ok {
		e.lo--
	}
	return ok
}

// size is the bytes that a jump at the start of e may take: its own, and any padding after it.
func (p *planner) size(e extent) int {
	for e.hi < len(p.list) && p.list[e.hi].dead {
		e.hi++
	}
	return int(p.list[e.hi-1].end() - p.list[e.lo].addr)
}

// grow extends e within its basic block until it holds a jump, or is the whole block.
func (p *planner) grow(e extent) extent {
	for p.size(e) < jumpSize && (p.extendUp(&e) || p.extendDown(&e)) {
	}
	return e
}

// joinPrevious makes neighbouring probes share a trampoline.
func (p *planner) joinPrevious(e extent) extent {
	if n := len(p.jumps); n > 0 && !p.list[e.lo].entry {
		if last := p.jumps[n-1]; last.hi == e.lo && e.hi-last.lo <= longestRun {
			e.lo = last.lo
		}
	}
	return e
}

// addJump adds a region, merged with those that it overlaps.
func (p *planner) addJump(e extent) {
	from := sort.Search(len(p.jumps), func(i int) bool { return p.jumps[i].hi > e.lo })
	to := from
	for ; to < len(p.jumps) && p.jumps[to].lo < e.hi; to++ {
		e = extent{min(e.lo, p.jumps[to].lo), max(e.hi, p.jumps[to].hi)}
	}
	p.jumps = slices.Replace(p.jumps, from, to, e)
	p.take(p.list[e.lo].addr, jumpSize)
}

func (p *planner) take(addr uint64, size int) {
	for i := range size {
		p.taken[addr+uint64(i)] = true
	}
}

func (p *planner) isTaken(addr uint64) bool {
	for i := range jumpSize {
		if p.taken[addr+uint64(i)] {
			return true
		}
	}
	return false
}

// addShortJump serves a block too small for a full jump, through the cheapest room in reach.
func (p *planner) addShortJump(e extent) {
	first := p.list[e.lo]
	var best uint64
	var bestHost extent
	bestCost := -1
	for rel := -128; rel < 128 && p.size(e) >= shortJumpSize; rel++ {
		if first.Len == 1 && e.hi-e.lo > 1 && !slices.Contains(trapBytes, byte(rel)) {
			continue
		}
		room := first.addr + shortJumpSize + uint64(rel)
		if host, cost, ok := p.hostFor(room); ok && (bestCost < 0 || cost < bestCost) {
			best, bestHost, bestCost = room, host, cost
		}
	}
	if bestCost < 0 {
		why := "its basic block is too short for a jump, and has no room nearby"
		if len(p.list) == 1 {
			why = "the instruction is shorter than a jump, and the code around it is unknown"
		}
		for i := e.lo; i < e.hi; i++ {
			p.trap(i, why)
		}
		return
	}
	if bestHost.hi > 0 {
		p.addJump(bestHost)
	}
	p.take(best, jumpSize)
	p.rooms = append(p.rooms, best)
	p.regions = append(p.regions, &region{moved: p.list[e.lo:e.hi], route: byShortJump, room: best})
}

// hostFor returns the instructions that must move to free a jump's worth of bytes
// at room, which are none in padding, and how many more than now that is.
func (p *planner) hostFor(room uint64) (host extent, cost int, ok bool) {
	i := sort.Search(len(p.list), func(i int) bool { return p.list[i].end() > room })
	if i == len(p.list) || room < p.list[i].addr || p.isTaken(room) {
		return host, 0, false
	}
	if p.list[i].dead {
		return host, 0, p.list[i].addr+uint64(p.size(extent{i, i + 1})) >= room+jumpSize
	}
	// The jump's own opcode does not trap, so it cannot be an instruction's first byte.
	if room == p.list[i].addr || !p.shares(i) {
		return host, 0, false
	}
	host = extent{i, i + 1}
	for p.list[host.lo].addr+jumpSize > room {
		if !p.extendDown(&host) {
			return host, 0, false
		}
	}
	for p.list[host.lo].addr+uint64(p.size(host)) < room+jumpSize {
		if !p.extendUp(&host) {
			return host, 0, false
		}
	}
	for i := host.lo; i < host.hi; i++ {
		if j := sort.Search(len(p.jumps), func(j int) bool { return p.jumps[j].hi > i }); j < len(p.jumps) && p.jumps[j].lo <= i {
			continue
		}
		if cost++; p.list[i].isCall() { // a moved call spoils the prediction of its return
			cost += 8
		}
	}
	return host, cost, true
}
