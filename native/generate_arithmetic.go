package native

import (
	"math/bits"

	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

var (
	machineOps = map[ir.Op]asm.Op{
		ir.Add: asm.Add, ir.Sub: asm.Sub, ir.Mul: asm.Imul, ir.And: asm.And, ir.Or: asm.Or, ir.Xor: asm.Xor,
		ir.Shl: asm.Shl, ir.ShrSigned: asm.Sar, ir.ShrUnsigned: asm.Shr,
	}
	machineConds = [...]asm.Cond{
		ir.Equal: asm.Equal, ir.NotEqual: asm.NotEqual, ir.Less: asm.Less, ir.GreaterEqual: asm.GreaterEqual,
		ir.Below: asm.Below, ir.AboveEqual: asm.AboveEqual,
	}
	// mirrored has what holds of b and a when a condition holds of a and b.
	mirrored = [...]asm.Cond{
		ir.Equal: asm.Equal, ir.NotEqual: asm.NotEqual, ir.Less: asm.Greater, ir.GreaterEqual: asm.LessEqual,
		ir.Below: asm.Above, ir.AboveEqual: asm.BelowEqual,
	}
)

func (g *generator) arithmetic(in *ir.Inst) {
	switch in.Op {
	case ir.Move:
		a := g.operand(in.A)
		g.move(g.home(in), a)
	case ir.Set:
		g.emit(g.compare(in).Set(rax))
		dst := g.home(in)
		g.emit(asm.Movzx.B(workplace(dst), rax))
		g.move(dst, workplace(dst))
	case ir.SignExtend, ir.ZeroExtend:
		g.extend(in)
	case ir.Shl, ir.ShrSigned, ir.ShrUnsigned:
		g.shift(in)
	case ir.DivSigned, ir.DivUnsigned, ir.RemSigned, ir.RemUnsigned:
		g.divide(in)
	default:
		g.binary(in)
	}
}

// compare sets the flags for a Set or Branch, and returns the condition to test.
func (g *generator) compare(in *ir.Inst) asm.Cond {
	a, b, cond := g.operand(in.A), g.operand(in.B), machineConds[in.Cond]
	if _, constant := a.(asm.Imm); constant {
		a, b, cond = b, a, mirrored[in.Cond]
	}
	if _, constant := a.(asm.Imm); constant {
		a = g.inRegister(a, rax)
	}
	g.apply(asm.Cmp, a, b)
	return cond
}

func (g *generator) binary(in *ir.Inst) {
	a, b := g.operand(in.A), g.operand(in.B)
	dst := g.home(in)
	if b == dst && in.Op != ir.Sub {
		a, b = b, a
	}
	work := workplace(dst)
	if work == b && work != a {
		work = rax
	}
	n, constant := b.(asm.Imm)
	switch small := constant && n.Narrow(); {
	case in.Op == ir.Mul && small && (n == 3 || n == 5 || n == 9):
		r := g.inRegister(a, work)
		g.emit(asm.Lea.Q(work, r.At(0).Indexed(r, uint8(bits.TrailingZeros64(uint64(n-1))))))
	case in.Op == ir.Mul && small:
		g.emit(asm.Imul.Q(work, g.inRegister(a, work), n))
	case in.Op == ir.Add && small:
		g.emit(asm.Lea.Q(work, g.inRegister(a, work).At(int(n))))
	default:
		g.move(work, a)
		g.apply(machineOps[in.Op], work, b)
	}
	g.move(dst, work)
}

func (g *generator) shift(in *ir.Inst) {
	if in.B.Kind != ir.Constant {
		g.borrow(rcx)
	}
	a, count := g.operand(in.A), g.operand(in.B)
	if n, constant := count.(asm.Imm); constant {
		count = n & 63
	} else {
		g.move(rcx, count)
		count = rcx
	}
	dst := g.home(in)
	work := workplace(dst)
	if r, ok := a.(asm.Reg); ok && in.Op == ir.Shl && count == asm.Imm(1) {
		g.emit(asm.Lea.Q(work, r.At(0).Indexed(r, 0)))
	} else {
		g.move(work, a)
		g.emit(machineOps[in.Op].Q(work, count))
	}
	g.move(dst, work)
}

func (g *generator) extend(in *ir.Inst) {
	a := g.operand(in.A)
	dst := g.home(in)
	work := workplace(dst)
	widen, shift := asm.Movzx, asm.Shr
	if in.Op == ir.SignExtend {
		widen, shift = asm.Movsx, asm.Sar
	}
	switch unused := asm.Imm(64 - in.Size); {
	case in.Size == 8 || in.Size == 16 || in.Size == 32:
		g.emit(widen.Sized(in.Size/8, work, g.inRegister(a, work)))
	case in.Size < 32 && in.Op == ir.ZeroExtend:
		g.move(work, a)
		g.emit(asm.And.L(work, asm.Imm(1)<<in.Size-1))
	default:
		g.move(work, a)
		g.emit(asm.Shl.Q(work, unused), shift.Q(work, unused))
	}
	g.move(dst, work)
}

// divide tests for the divisors that would raise a signal: 0, and -1 with the lowest dividend.
func (g *generator) divide(in *ir.Inst) {
	g.borrow(rcx, rdx)
	a, b := g.operand(in.A), g.operand(in.B)
	divisor := g.inRegister(b, rcx)
	if in.Label != 0 {
		g.emit(asm.Test.Q(divisor, divisor), asm.Equal.Jump(g.target(in.Label)))
	}
	g.move(rax, a)
	if in.Op == ir.DivUnsigned || in.Op == ir.RemUnsigned {
		g.emit(asm.Xor.L(rdx, rdx), asm.Div.Q(divisor))
	} else {
		done := g.label()
		if n, constant := b.(asm.Imm); !constant || n == -1 {
			g.emit(asm.Cmp.Q(divisor, asm.Imm(-1)), asm.Equal.Jump(g.slowPath(func() {
				g.emit(asm.Neg.Q(rax), asm.Xor.L(rdx, rdx), asm.Jump(done))
			})))
		}
		g.emit(asm.Cqo, asm.Idiv.Q(divisor), asm.Mark(done))
	}
	if in.Op == ir.DivSigned || in.Op == ir.DivUnsigned {
		g.move(g.home(in), rax)
	} else {
		g.move(g.home(in), rdx)
	}
}
