package optimize

import "github.com/tpserver/tpserver/internal/ir"

// straighten shortens the paths that && and || leave behind.
func (p *Program) straighten() {
	p.threadJumps()
	// falls reports whether a label is what follows instruction i, and equally hot.
	falls := func(i int, label ir.Label) bool {
		for _, in := range p.Code[i+1:] {
			if in.Op != ir.Mark || in.Cold && !p.Code[i].Cold {
				return false
			}
			if in.Label == label {
				return true
			}
		}
		return false
	}
	out := p.Code[:0]
	for i := 0; i < len(p.Code); i++ {
		in := p.Code[i]
		switch {
		case (in.Op == ir.Jump || in.Op == ir.Branch) && falls(i, in.Label):
			continue
		case in.Op == ir.Branch && p.Code[i+1].Op == ir.Jump && falls(i+1, in.Label):
			i++
			in.Cond, in.Label = in.Cond.Not(), p.Code[i].Label
			p.apply(InvertBranches)
		}
		out = append(out, in)
	}
	p.Code = out
}

// threadJumps sends a jump straight on if it lands on another jump, or on a branch whose
// outcome is settled by a constant that it brings along.
func (p *Program) threadJumps() {
	landing := make([]int, p.Labels+1)
	for i, next := len(p.Code)-1, len(p.Code); i >= 0; i-- {
		if p.Code[i].Op == ir.Mark {
			landing[p.Code[i].Label] = next
		} else {
			next = i
		}
	}
	after := map[int]ir.Label{}
	for i := range p.Code {
		in := &p.Code[i]
		if in.Op != ir.Jump && in.Op != ir.Branch || landing[in.Label] == len(p.Code) {
			continue
		}
		at := landing[in.Label]
		target := &p.Code[at]
		value, known := p.brought(i, target.A)
		switch decided := target.Op == ir.Branch && known && target.B.Kind == ir.Constant; {
		case target.Op == ir.Jump, decided && target.Cond.Holds(value, target.B.N):
			in.Label = target.Label
		case decided:
			if after[at] == 0 {
				after[at] = p.newLabel()
				landing = append(landing, len(p.Code))
			}
			in.Label = after[at]
		default:
			continue
		}
		p.apply(ThreadJumps)
	}
	if len(after) == 0 {
		return
	}
	var out []ir.Inst
	for i, in := range p.Code {
		if out = append(out, in); after[i] != 0 {
			out = append(out, ir.Inst{Op: ir.Mark, Label: after[i], Cold: in.Cold})
		}
	}
	p.Code = out
}

// brought returns the constant that the Moves just before instruction i give to a value.
func (p *Program) brought(i int, value ir.Operand) (uint64, bool) {
	for i--; i >= 0 && p.Code[i].Op == ir.Move; i-- {
		if move := &p.Code[i]; temp(move.Dst) == value {
			return move.A.N, move.A.Kind == ir.Constant
		}
	}
	return 0, false
}
