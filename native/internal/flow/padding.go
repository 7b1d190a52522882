package flow

import "github.com/tpserver/tpserver/native/internal/decode"

// A padRun is padding after an instruction that never falls through. It is
// empty if that instruction ends its function.
type padRun struct {
	span
	interior bool // more of the function follows
}

// gaps returns the parts of the code areas that no function covers. The
// functions must be sorted.
func (a *analysis) gaps() []span {
	var gaps []span
	bodies := a.bodies
	for _, area := range a.areas {
		from := area.start
		for ; len(bodies) > 0 && bodies[0].start < area.end; bodies = bodies[1:] {
			if from < bodies[0].start {
				gaps = append(gaps, span{from, bodies[0].start})
			}
			from = max(from, bodies[0].end)
			if from > area.end {
				break // It also covers the start of the next area.
			}
		}
		if from < area.end {
			gaps = append(gaps, span{from, area.end})
		}
	}
	return gaps
}

// skipPadding returns the end of the padding at the start of s.
func (a *analysis) skipPadding(s span) uint64 {
	for in := range instructions(s.start, a.m.code(s)) {
		if !in.isPadding() {
			return in.addr
		}
	}
	return s.end
}

// sweepGaps decodes the padding after each Known function. A gap that holds
// anything else stays unknown, since data may begin like padding.
func (a *analysis) sweepGaps() {
	runEndingAt := make(map[uint64]int, len(a.bodies))
	for i, run := range a.padding {
		if !run.interior {
			runEndingAt[run.end] = i
		}
	}
	for _, gap := range a.gaps() {
		if _, follows := a.functionIndex(gap.start - 1); !follows || !a.Known(gap.start-1) {
			continue
		}
		if a.skipPadding(gap) != gap.end {
			continue
		}
		a.known.fill(gap, true)
		for in := range instructions(gap.start, a.m.code(gap)) {
			a.boundary.set(in.addr)
		}
		if i, ok := runEndingAt[gap.start]; ok {
			a.padding[i].end = gap.end
		}
	}
}

// markDead marks each run of padding up to its first entry. All other entries
// must have been found.
func (a *analysis) markDead() {
	for _, run := range a.padding {
		dead := span{run.start, a.entry.next(run.span)}
		if dead.start == dead.end || !a.Known(dead.start) || !a.Known(dead.end-1) {
			continue
		}
		if alignment := dead.end & -dead.end; !run.interior || dead.end-dead.start < alignment {
			a.dead.fill(dead, true)
			continue
		}
		// Nops that align nothing were put there to be run, perhaps by a jump
		// that was not understood.
		reached := false
		for in := range instructions(dead.start, a.m.code(dead)) {
			if reached = reached || in.Kind == decode.Nop; reached {
				a.entry.set(in.addr)
			} else {
				a.dead.set(in.addr)
			}
		}
	}
}
