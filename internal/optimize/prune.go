package optimize

import (
	"slices"

	"github.com/tpserver/tpserver/internal/ir"
)

// prune works out, last instruction first, how many low bits of each value are needed. It drops
// values of which none are, and extensions that change none that are.
func (p *Program) prune() {
	needed := make([]int, p.Values+1)
	need := func(operand ir.Operand, bits int) {
		if operand.Kind == ir.Temp {
			needed[operand.N] = max(needed[operand.N], bits)
		}
	}
	kept := len(p.Code)
	for _, in := range slices.Backward(p.Code) {
		bits := needed[in.Dst]
		if bits == 0 {
			if in.Op <= ir.GetVariable && in.Label == 0 {
				if in.Op != ir.Move {
					p.apply(DropDeadValues)
				}
				continue
			}
			in.Dst = 0
		}
		a, b := 64, 64
		switch in.Op {
		case ir.Move, ir.Add, ir.Sub, ir.Mul, ir.And, ir.Or, ir.Xor:
			a, b = bits, bits
		case ir.Shl:
			a = bits
		case ir.SignExtend, ir.ZeroExtend:
			if a = min(bits, in.Size); bits <= in.Size {
				in.Op, in.Size = ir.Move, 0
				p.apply(DemandedBits)
			}
		}
		need(in.A, a)
		need(in.B, b)
		kept--
		p.Code[kept] = in
	}
	p.Code = p.Code[kept:]
}
