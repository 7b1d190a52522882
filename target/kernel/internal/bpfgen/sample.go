package bpfgen

import (
	"math/bits"

	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
)

// raiseAttempts bounds a loop that goes round once for each other CPU that raises the same word
// meanwhile, by less. A sample that loses so often is counted with those that found no room.
const raiseAttempts = 16

// sample does what frames.Buffer.Sample does.
//
// In its loops, success falls through. The verifier then goes on with the rest of the program
// first, and has few branches pending at a time.
func (g *generator) sample(in *ir.Inst) {
	const entry, stored, offset, attempts = r1, r3, r4, r5
	table := g.env.Layout.AggregationOffset(in.Var.Slot)
	locate := func() { g.sharedAt(entry, table, offset, frames.GroupSpare*frames.GroupSize) }
	found, taken, next, overflow, done := new(label), new(label), new(label), new(label), new(label)

	g.hidden(stored, in.B)
	g.wide(asm.Xor, stored, frames.GroupKeyMask)
	g.unless(stored, asm.JNE, 0, func() {
		g.imm(asm.Mov, offset, frames.GroupSpare*frames.GroupSize)
		locate()
		g.jump(found)
	})
	g.operand(offset, in.B)
	g.wide(asm.Mul, offset, frames.GroupHash)
	g.imm(asm.RSh, offset, frames.GroupShift)
	g.imm(asm.Mul, offset, frames.GroupSize)
	g.imm(asm.Mov, attempts, frames.GroupProbes)
	loop := g.here()
	locate()
	g.load(u64, r0, entry, frames.GroupKey)
	g.jumpIf(r0, asm.JNE, 0, taken)
	g.atomic(asm.CmpXchg, u64, entry, frames.GroupKey, stored)
	g.jumpIf(r0, asm.JEq, 0, found)
	g.place(taken)
	g.alu(asm.Xor, r0, stored)
	g.jumpIf(r0, asm.JNE, 0, next)

	g.place(found)
	g.hidden(r3, in.A)
	g.wide(asm.Xor, r3, 1<<63)
	g.raise(frames.GroupMax, overflow)
	g.imm(asm.Xor, r3, -1)
	g.raise(frames.GroupMin, overflow)
	g.hidden(r3, in.A)
	g.atomic(asm.AddAtomic, u64, entry, frames.GroupSum, r3)
	g.bucket()
	g.hide(r0)
	g.imm(asm.LSh, r0, 3)
	g.jumpIf(r0, asm.JGE, 8*frames.NumBuckets, &g.abort)
	g.alu(asm.Add, entry, r0)
	g.imm(asm.Add, entry, frames.GroupBuckets)
	g.increment()
	g.jump(done)

	g.place(next)
	g.imm(asm.Add, offset, frames.GroupSize)
	g.imm(asm.Sub, attempts, 1)
	g.jumpIf(attempts, asm.JNE, 0, loop)
	g.place(overflow)
	g.shared(r1, table+frames.AggregationOverflow)
	g.increment()
	g.place(done)
}

// raise makes the word at r1+field at least r3.
func (g *generator) raise(field int, lost *label) {
	const attempts = r5
	again, done := new(label), new(label)
	g.imm(asm.Mov, attempts, raiseAttempts)
	loop := g.here()
	g.load(u64, r0, r1, field)
	g.hide(r3)
	g.jumpIfReg(r0, asm.JGE, r3, done)
	g.alu(asm.Mov, r2, r0)
	g.atomic(asm.CmpXchg, u64, r1, field, r3)
	g.jumpIfReg(r0, asm.JNE, r2, again)
	g.jump(done)
	g.place(again)
	g.imm(asm.Sub, attempts, 1)
	g.jumpIf(attempts, asm.JNE, 0, loop)
	g.jump(lost)
	g.place(done)
}

// bucket sets r0 to the bucket for the sample in r3, by a binary search with no branch.
func (g *generator) bucket() {
	g.sign(r4, r3)
	g.imm(asm.Mov, r0, 1)
	for half := 32; half > 0; half /= 2 {
		g.alu(asm.Mov, r2, r3) // r2 = half if r3 has more bits than that, else 0
		g.imm(asm.RSh, r2, half)
		g.imm(asm.Neg, r2, 0)
		g.imm(asm.RSh, r2, 63)
		g.imm(asm.LSh, r2, bits.TrailingZeros(uint(half)))
		g.alu(asm.RSh, r3, r2)
		g.alu(asm.Add, r0, r2)
	}
	g.alu(asm.Add, r0, r3)
	g.imm(asm.Xor, r4, -1)
	g.alu(asm.And, r0, r4)
}
