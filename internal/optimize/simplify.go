package optimize

import "github.com/tpserver/tpserver/internal/ir"

// fact is what is known of a value.
type fact struct {
	assigned bool
	// same is the operand that every assignment moves to the value, or else the value itself.
	same ir.Operand
	// origin is the one instruction that computes it, or nil.
	origin *ir.Inst
	width
}

// computed lists the results that exist on every path to some point, latest first.
// Paths share the tail of their lists.
type computed struct {
	inst  *ir.Inst
	rest  *computed
	depth int
}

func (c *computed) common(other *computed) *computed {
	for c != other {
		if c.depth < other.depth {
			c, other = other, c
		}
		c = c.rest
	}
	return c
}

type simplifier struct {
	*Program
	facts []fact
	// here is nil where no path leads.
	here *computed
}

// simplify rewrites each instruction with what is known of its operands, and drops those
// that no path reaches.
func (p *Program) simplify() {
	s := &simplifier{Program: p, facts: make([]fact, p.Values+1), here: &computed{}}
	atLabel := make([]*computed, p.Labels+1)
	join := func(label ir.Label) {
		if other := atLabel[label]; other != nil {
			atLabel[label] = other.common(s.here)
		} else {
			atLabel[label] = s.here
		}
	}
	out := p.Code[:0]
	for _, in := range p.Code {
		if in.Op == ir.Mark {
			if atLabel[in.Label] == nil {
				continue
			}
			if s.here != nil {
				join(in.Label)
			}
			s.here, out = atLabel[in.Label], append(out, in)
			continue
		}
		if s.here == nil {
			continue
		}
		in.A, in.B = s.resolve(in.A), s.resolve(in.B)
		for s.rewrite(&in) {
		}
		s.share(&in)
		if in.Op == ir.Move && in.Dst == 0 {
			continue
		}
		if in.Label != 0 {
			join(in.Label)
		}
		out = append(out, in)
		s.learn(&out[len(out)-1])
	}
	p.Code = out
}

func (s *simplifier) resolve(operand ir.Operand) ir.Operand {
	if operand.Kind == ir.Temp {
		return s.facts[operand.N].same
	}
	return operand
}

// origin returns the instruction that computes an operand, if it has that operation.
func (s *simplifier) origin(operand ir.Operand, op ir.Op) *ir.Inst {
	if operand.Kind == ir.Temp {
		if in := s.facts[operand.N].origin; in != nil && in.Op == op {
			return in
		}
	}
	return nil
}

func repeatable(in *ir.Inst) bool { return in.Op != ir.Move && in.Op <= ir.Load }

// share replaces an instruction with the result of an equal one that has already run.
func (s *simplifier) share(in *ir.Inst) {
	if !repeatable(in) {
		return
	}
	for c := s.here; c.inst != nil && s.here.depth-c.depth < s.window; c = c.rest {
		if old := c.inst; old.Op == in.Op && old.A == in.A && old.B == in.B &&
			old.Cond == in.Cond && old.Size == in.Size && old.Offset == in.Offset {
			rule := ShareValues
			if in.Op == ir.Load {
				rule = ShareLoads
			}
			s.become(in, rule, temp(old.Dst))
			return
		}
	}
}

func (s *simplifier) learn(in *ir.Inst) {
	if in.Op == ir.Jump {
		s.here = nil
	}
	if in.Dst == 0 {
		return
	}
	f, w := &s.facts[in.Dst], s.resultWidth(in)
	switch {
	case f.assigned:
		if f.width = f.wider(w); f.same != in.A {
			f.same = temp(in.Dst)
		}
	case in.Op == ir.Move:
		*f = fact{assigned: true, same: in.A, width: w}
	default:
		*f = fact{assigned: true, same: temp(in.Dst), origin: in, width: w}
	}
	if repeatable(in) {
		s.here = &computed{in, s.here, s.here.depth + 1}
	}
}
