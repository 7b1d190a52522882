package optimize

import (
	"math/bits"

	"github.com/tpserver/tpserver/internal/ir"
)

const allOnes = ^uint64(0)

// rewrite makes one improvement to an instruction, and reports whether it found any.
func (s *simplifier) rewrite(in *ir.Inst) bool {
	switch in.Op {
	case ir.Add, ir.Mul, ir.And, ir.Or, ir.Xor:
		if in.A.Kind == ir.Constant {
			in.A, in.B = in.B, in.A
		}
		return s.arithmetic(in)
	case ir.Sub, ir.Shl, ir.ShrSigned, ir.ShrUnsigned:
		return s.arithmetic(in)
	case ir.DivSigned, ir.DivUnsigned, ir.RemSigned, ir.RemUnsigned:
		return s.division(in)
	case ir.SignExtend, ir.ZeroExtend:
		return s.extension(in)
	case ir.Set, ir.Branch:
		return s.comparison(in)
	case ir.Load, ir.PutMemory, ir.PutString:
		if in.A.Kind == ir.Constant && in.A.N+in.Offset < ir.NullPage {
			return s.replace(in, FoldFaults, ir.Inst{Op: ir.Jump, Label: in.Label})
		}
		return s.address(&in.A, &in.Offset)
	case ir.PutValue:
		return s.address(&in.B, &in.Offset)
	}
	return false
}

func (s *simplifier) replace(in *ir.Inst, rule Rules, with ir.Inst) bool {
	if with.Op != ir.Jump {
		with.Dst = in.Dst
	}
	with.Cold = in.Cold
	*in = with
	s.apply(rule)
	return true
}

func (s *simplifier) become(in *ir.Inst, rule Rules, value ir.Operand) bool {
	return s.replace(in, rule, ir.Inst{Op: ir.Move, A: value})
}

func (s *simplifier) arithmetic(in *ir.Inst) bool {
	if in.B.Kind != ir.Constant {
		return false
	}
	op, a, n := in.Op, in.A, in.B.N
	with := func(op ir.Op, a ir.Operand, n uint64) ir.Inst { return ir.Inst{Op: op, A: a, B: ir.Const(n)} }
	shifts := op == ir.Shl || op == ir.ShrSigned || op == ir.ShrUnsigned
	switch {
	case a.Kind == ir.Constant:
		return s.become(in, FoldConstants, ir.Const(evaluate(op, a.N, n)))
	case shifts && n > 63:
		return s.replace(in, FoldConstants, with(op, a, n&63))
	case n == 0 && (op == ir.Mul || op == ir.And):
		return s.become(in, Identities, in.B)
	case n == 0, n == allOnes && op == ir.And:
		return s.become(in, Identities, a)
	case op == ir.Sub:
		return s.replace(in, Reassociate, with(ir.Add, a, -n))
	case op == ir.Mul && n&(n-1) == 0:
		return s.replace(in, ReduceStrength, with(ir.Shl, a, uint64(bits.TrailingZeros64(n))))
	case op == ir.And && n&(n+1) == 0:
		return s.replace(in, ReduceStrength, ir.Inst{Op: ir.ZeroExtend, A: a, Size: bits.Len64(n)})
	}
	if inner := s.origin(a, op); inner != nil && inner.B.Kind == ir.Constant && !shifts {
		return s.replace(in, Reassociate, with(op, inner.A, evaluate(op, inner.B.N, n)))
	}
	return false
}

func (s *simplifier) division(in *ir.Inst) bool {
	if in.B.Kind != ir.Constant {
		return false
	}
	n := in.B.N
	unsigned := in.Op == ir.DivUnsigned || in.Op == ir.RemUnsigned || s.width(in.A).unsigned < 64 && int64(n) > 0
	switch {
	case n == 0:
		return s.replace(in, FoldFaults, ir.Inst{Op: ir.Jump, Label: in.Label})
	case in.A.Kind == ir.Constant:
		return s.become(in, FoldConstants, ir.Const(evaluate(in.Op, in.A.N, n)))
	case !unsigned || n&(n-1) != 0:
		in.Label = 0
		return false
	case in.Op == ir.DivSigned || in.Op == ir.DivUnsigned:
		shift := ir.Const(uint64(bits.TrailingZeros64(n)))
		return s.replace(in, ReduceStrength, ir.Inst{Op: ir.ShrUnsigned, A: in.A, B: shift})
	}
	return s.replace(in, ReduceStrength, ir.Inst{Op: ir.And, A: in.A, B: ir.Const(n - 1)})
}

func (s *simplifier) extension(in *ir.Inst) bool {
	w, unused, shift := s.width(in.A), 64-in.Size, ir.ShrUnsigned
	fits := w.unsigned <= in.Size
	if in.Op == ir.SignExtend {
		fits, shift = w.signed <= in.Size, ir.ShrSigned
	}
	switch {
	case in.A.Kind == ir.Constant:
		return s.become(in, FoldConstants, ir.Const(evaluate(shift, in.A.N<<unused, uint64(unused))))
	case fits:
		return s.become(in, KnownBits, in.A)
	}
	return false
}

func (s *simplifier) comparison(in *ir.Inst) bool {
	if in.A.Kind == ir.Constant && in.B.Kind == ir.Constant {
		switch holds := in.Cond.Holds(in.A.N, in.B.N); {
		case in.Op == ir.Set && holds:
			return s.become(in, FoldConstants, ir.Const(1))
		case in.Op == ir.Set:
			return s.become(in, FoldConstants, ir.Const(0))
		case holds:
			return s.replace(in, FoldBranches, ir.Inst{Op: ir.Jump, Label: in.Label})
		}
		return s.become(in, FoldBranches, ir.Const(0)) // a Move to nowhere
	}
	if in.Cond > ir.NotEqual {
		return false
	}
	if in.A.Kind == ir.Constant {
		in.A, in.B = in.B, in.A
	}
	inner := s.origin(in.A, ir.Set)
	if inner == nil || in.B != ir.Const(0) {
		return false
	}
	cond := inner.Cond
	if in.Cond == ir.Equal {
		cond = cond.Not()
	}
	return s.replace(in, FuseCompares, ir.Inst{Op: in.Op, A: inner.A, B: inner.B, Cond: cond, Label: in.Label})
}

// address moves the constant part of an address into the instruction's offset.
func (s *simplifier) address(base *ir.Operand, offset *uint64) bool {
	if base.Kind == ir.Constant {
		*base, *offset = ir.Const(0), *offset+base.N
	}
	sum := s.origin(*base, ir.Add)
	if sum == nil || sum.B.Kind != ir.Constant {
		return false
	}
	*base, *offset = sum.A, *offset+sum.B.N
	s.apply(FoldAddresses)
	return true
}

// evaluate computes a binary operation. A divisor must not be 0.
func evaluate(op ir.Op, a, b uint64) uint64 {
	switch op {
	case ir.Add:
		return a + b
	case ir.Sub:
		return a - b
	case ir.Mul:
		return a * b
	case ir.And:
		return a & b
	case ir.Or:
		return a | b
	case ir.Xor:
		return a ^ b
	case ir.Shl:
		return a << (b & 63)
	case ir.ShrSigned:
		return uint64(int64(a) >> (b & 63))
	case ir.ShrUnsigned:
		return a >> (b & 63)
	case ir.DivSigned:
		return uint64(int64(a) / int64(b))
	case ir.DivUnsigned:
		return a / b
	case ir.RemSigned:
		return uint64(int64(a) % int64(b))
	}
	return a % b
}
