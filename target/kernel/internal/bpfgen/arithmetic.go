package bpfgen

import (
	"fmt"

	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/internal/ir"
)

var (
	binaryOps = map[ir.Op]asm.ALUOp{
		ir.Add: asm.Add, ir.Sub: asm.Sub, ir.Mul: asm.Mul, ir.And: asm.And, ir.Or: asm.Or, ir.Xor: asm.Xor,
		ir.Shl: asm.LSh, ir.ShrSigned: asm.ArSh, ir.ShrUnsigned: asm.RSh,
		ir.DivSigned: asm.Div, ir.DivUnsigned: asm.Div, ir.RemSigned: asm.Mod, ir.RemUnsigned: asm.Mod,
	}
	comparisons = [...]asm.JumpOp{
		ir.Equal: asm.JEq, ir.NotEqual: asm.JNE, ir.Less: asm.JSLT, ir.GreaterEqual: asm.JSGE,
		ir.Below: asm.JLT, ir.AboveEqual: asm.JGE,
	}
)

func (g *generator) arithmetic(in *ir.Inst, fault *label) {
	switch op := binaryOps[in.Op]; in.Op {
	case ir.Move:
		g.hidden(r0, in.A)
	case ir.Set:
		holds := new(label)
		g.imm(asm.Mov, r0, 1)
		g.hide(r0)
		g.compare(in, holds)
		g.imm(asm.Xor, r0, 1)
		g.place(holds)
	case ir.SignExtend:
		g.extend(in, asm.ArSh)
	case ir.ZeroExtend:
		g.extend(in, asm.RSh)
	case ir.Shl, ir.ShrSigned, ir.ShrUnsigned:
		g.operand(r0, in.A)
		if in.B.Kind == ir.Constant {
			g.imm(op, r0, int(in.B.N&63))
			return
		}
		g.operand(r1, in.B)
		g.imm(asm.And, r1, 63)
		g.alu(op, r0, r1)
	case ir.DivSigned, ir.DivUnsigned, ir.RemSigned, ir.RemUnsigned:
		g.divide(in, op, fault)
	case ir.Add, ir.Sub, ir.Mul, ir.And, ir.Or, ir.Xor:
		g.operand(r0, in.A)
		if in.B.Kind == ir.Constant {
			g.wide(op, r0, in.B.N)
			return
		}
		g.operand(r1, in.B)
		g.alu(op, r0, r1)
	default:
		g.fail(fmt.Errorf("the operation %v has no form in eBPF", in.Op))
	}
}

// compare jumps if the instruction's comparison holds. It leaves r0 alone.
func (g *generator) compare(in *ir.Inst, to *label) {
	g.hidden(r1, in.A)
	if in.B.Kind == ir.Constant && small(in.B.N) {
		g.jumpIf(r1, comparisons[in.Cond], int(in.B.N), to)
		return
	}
	g.hidden(r2, in.B)
	g.jumpIfReg(r1, comparisons[in.Cond], r2, to)
}

func (g *generator) extend(in *ir.Inst, shift asm.ALUOp) {
	g.operand(r0, in.A)
	g.imm(asm.LSh, r0, 64-in.Size)
	g.imm(shift, r0, 64-in.Size)
}

// divide works on magnitudes, as eBPF has no signed division before Linux 6.6.
func (g *generator) divide(in *ir.Inst, op asm.ALUOp, fault *label) {
	g.hidden(r1, in.B)
	if in.Label != 0 {
		g.jumpIf(r1, asm.JEq, 0, fault)
	}
	g.operand(r0, in.A)
	if in.Op == ir.DivUnsigned || in.Op == ir.RemUnsigned {
		g.alu(op, r0, r1)
		return
	}
	g.sign(r2, r0)
	g.sign(r3, r1)
	g.negateIf(r0, r2)
	g.negateIf(r1, r3)
	g.alu(op, r0, r1)
	if in.Op == ir.DivSigned {
		g.alu(asm.Xor, r2, r3)
	}
	g.negateIf(r0, r2)
}

// sign sets every bit of dst to the sign of x.
func (g *generator) sign(dst, x asm.Register) {
	g.alu(asm.Mov, dst, x)
	g.imm(asm.ArSh, dst, 63)
}

func (g *generator) negateIf(x, sign asm.Register) {
	g.alu(asm.Xor, x, sign)
	g.alu(asm.Sub, x, sign)
}
