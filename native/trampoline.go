package native

import (
	"cmp"
	"maps"
	"slices"
)

// A slot is one moved instruction and the probes before it. Its addresses are in the trampoline.
type slot struct {
	*original
	owner *trampoline
	body  *Body
	// entryAt is where the probes have yet to run, and copyAt where they have.
	entryAt, copyAt uint64
	// bodyAt has the body's code, and twinAt a copy of it that ends in int3.
	bodyAt, twinAt uint64
	// repeatAt has a copy of a rep instruction, followed by int3, or is 0.
	repeatAt uint64
}

// A trampoline is the code that stands in for a region:
//
//	for each instruction: its probes' body, its relocated copy
//	a jump back
//	the twins
type trampoline struct {
	*region
	base   uint64
	size   int
	slots  []*slot
	points map[uint64]Point
	// hop is a jump to the trampoline in the mirror, or 0.
	hop uint64
	// patches has where the program's code was changed for it.
	patches []uint64
}

const entryAlign = 64

// assemble generates the trampoline for the address base, which is a multiple of entryAlign.
// Its size does not depend on base.
func (t *trampoline) assemble(base uint64, scratch []byte) ([]byte, error) {
	clear(t.points)
	m := &mover{base: base, code: scratch[:0], points: t.points}
	t.base, t.slots = base, t.slots[:0]
	fallsThrough := true
	for i, o := range t.moved {
		s := &slot{original: o, owner: t, entryAt: m.pc()}
		t.slots = append(t.slots, s)
		if o.want != nil && o.want.Body != nil {
			s.body = o.want.Body
			m.body(s, i == 0)
		}
		s.copyAt = m.pc()
		m.mark(Point{PC: o.addr, Fired: s.body != nil || t.route == byTrap})
		fallsThrough = m.relocate(o)
	}
	if fallsThrough {
		m.leave(t.end())
	}
	for _, s := range t.slots {
		if s.body != nil {
			s.twinAt = m.pc()
			m.emit(s.body.Code...)
			m.emit(int3)
		}
		if s.want != nil && s.repeats() {
			s.repeatAt = m.pc()
			m.mark(Point{PC: s.addr, Fired: true})
			m.emit(s.code...)
			m.mark(Point{PC: s.end()})
			m.emit(int3)
		}
	}
	t.size = len(m.code)
	return m.code, m.err
}

// body emits a slot's body. The first of a trampoline is entered directly, at the start of a cache line.
func (m *mover) body(s *slot, first bool) {
	if first {
		for (len(m.code)+s.body.Entry)%entryAlign != 0 {
			m.emit(int3)
		}
		s.entryAt = m.pc() + uint64(s.body.Entry)
	} else if s.body.Entry != 0 {
		m.mark(Point{PC: s.addr})
		m.jump(m.pc() + jumpSize + uint64(s.body.Entry))
	}
	s.bodyAt = m.pc()
	m.points[s.bodyAt+uint64(s.body.Entry)] = Point{PC: s.addr}
	m.emit(s.body.Code...)
}

// serves reports whether the trampoline is what assembling r would give.
func (t *trampoline) serves(r *region) bool {
	if t.route != r.route || t.room != r.room || t.why != r.why || !slices.Equal(t.lends, r.lends) || len(t.moved) != len(r.moved) {
		return false
	}
	for i, o := range r.moved {
		if old := t.moved[i]; old.addr != o.addr || old.want != o.want || string(old.code) != string(o.code) {
			return false
		}
	}
	return true
}

// Join returns a body that runs first and then second. Either may be nil.
func Join(first, second *Body) *Body {
	if first == nil || second == nil {
		return cmp.Or(first, second)
	}
	m := &mover{code: slices.Clone(first.Code)}
	m.jump(m.pc() + jumpSize + uint64(second.Entry))
	shift := len(m.code)
	joined := &Body{Code: append(m.code, second.Code...), Entry: first.Entry, Faults: map[int]int{}, Escapes: map[int]int{}}
	maps.Copy(joined.Faults, first.Faults)
	maps.Copy(joined.Escapes, first.Escapes)
	for at, to := range second.Faults {
		joined.Faults[at+shift] = to + shift
	}
	for at, hit := range second.Escapes {
		joined.Escapes[at+shift] = hit
	}
	return joined
}
