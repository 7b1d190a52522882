package optimize

import (
	"math/bits"

	"github.com/tpserver/tpserver/internal/ir"
)

// width says from how many low bits a value is known to be zero-extended, and sign-extended.
type width struct{ unsigned, signed int }

func newWidth(unsigned, signed int) width {
	return width{min(unsigned, 64), min(signed, unsigned+1, 64)}
}

func (w width) wider(other width) width {
	return width{max(w.unsigned, other.unsigned), max(w.signed, other.signed)}
}

func (s *simplifier) width(operand ir.Operand) width {
	switch operand.Kind {
	case ir.Constant:
		return newWidth(bits.Len64(operand.N), bits.Len64(^operand.N)+1)
	case ir.Temp:
		return s.facts[operand.N].width
	}
	return width{64, 64}
}

func (s *simplifier) resultWidth(in *ir.Inst) width {
	a, b := s.width(in.A), s.width(in.B)
	both := a.wider(b)
	switch in.Op {
	case ir.Move:
		return a
	case ir.Add:
		return newWidth(both.unsigned+1, both.signed+1)
	case ir.Sub:
		return newWidth(64, both.signed+1)
	case ir.Mul:
		return newWidth(a.unsigned+b.unsigned, a.signed+b.signed)
	case ir.And:
		return newWidth(min(a.unsigned, b.unsigned), both.signed)
	case ir.Or, ir.Xor:
		return both
	case ir.Shl:
		if in.B.Kind == ir.Constant {
			return newWidth(a.unsigned+int(in.B.N), a.signed+int(in.B.N))
		}
	case ir.ShrSigned:
		return a
	case ir.ShrUnsigned:
		if in.B.Kind == ir.Constant {
			return newWidth(max(a.unsigned-int(in.B.N), 0), 64)
		}
	case ir.SignExtend:
		return newWidth(64, in.Size)
	case ir.ZeroExtend:
		return newWidth(in.Size, 64)
	case ir.Set:
		return newWidth(1, 64)
	case ir.RemSigned:
		return newWidth(a.unsigned, a.signed)
	case ir.Load:
		return newWidth(8*in.Size, 64)
	}
	return width{64, 64}
}
