package native

import (
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

func word64(n uint64) asm.Imm { return asm.Imm(n) }

// sample mirrors frames.Buffer.Sample.
func (g *generator) sample(in *ir.Inst) {
	g.borrow(rcx, rdx)
	value, key := g.operand(in.A), g.operand(in.B)
	done := g.label()
	g.findGroup(g.Layout.AggregationOffset(in.Var.Slot), key, done)
	group := rdx.At(0)

	g.move(rcx, value)
	g.emit(asm.Btc.Q(rcx, asm.Imm(63)))
	g.raise(group.Plus(frames.GroupMax))
	g.emit(asm.Not.Q(rcx))
	g.raise(group.Plus(frames.GroupMin))

	g.addToSum(group, value)

	// The highest bit of 2*value+1 is the value's bit length, and defined for 0 too.
	v := g.inRegister(value, rcx)
	g.emit(
		asm.Lea.Q(rax, v.At(1).Indexed(v, 0)),
		asm.Bsr.Q(rax, rax),
		asm.Test.Q(v, v),
		asm.Mov.Q(rcx, asm.Imm(-1)),
		asm.Negative.Move(rax, rcx),
		asm.Add.Q(group.Plus(frames.GroupBuckets+8).Indexed(rax, 3), asm.Imm(1)).Locked(),
		asm.Mark(done),
	)
}

// addToSum spares the first thread of each group a locked instruction, which is a third of a sample's cost.
func (g *generator) addToSum(group asm.Mem, value asm.Operand) {
	owner, added := group.Plus(frames.GroupOwner), g.label()
	shared := g.slowPath(func() {
		taken := g.label()
		g.emit(asm.Cmp.L(owner, asm.Imm(0)), asm.NotEqual.Jump(taken), asm.Xor.L(rax, rax), asm.Cmpxchg.L(owner, rcx).Locked(), asm.Mark(taken))
		g.emit(asm.Add.Q(group.Plus(frames.GroupSum), g.inRegister(value, rcx)).Locked(), asm.Jump(added))
	})
	g.emit(asm.Mov.L(rcx, asm.GS.At(frames.WriterTID)), asm.Cmp.L(owner, rcx), asm.NotEqual.Jump(shared))
	g.emit(asm.Add.Q(group.Plus(frames.GroupOwnSum), g.inRegister(value, rcx)), asm.Mark(added))
}

// raise makes a word at least rcx.
func (g *generator) raise(word asm.Mem) {
	g.emit(asm.Mov.Q(rax, word))
	again := g.here()
	g.emit(asm.Cmp.Q(rax, rcx))
	g.rarely(asm.Below, func() { g.emit(asm.Cmpxchg.Q(word, rcx).Locked(), asm.NotEqual.Jump(again)) })
}

// findGroup points rdx at the key's entry, or counts an overflow and goes to none.
func (g *generator) findGroup(table int, key asm.Operand, none asm.Label) {
	g.move(rcx, key)
	g.emit(
		asm.Mov.Q(rdx, word64(frames.GroupHash)),
		asm.Imul.Q(rdx, rcx),
		asm.Shr.Q(rdx, asm.Imm(frames.GroupShift)),
		asm.Imul.Q(rdx, rdx, asm.Imm(frames.GroupSize)),
	)
	g.apply(asm.Add, rdx, g.address(table))
	g.apply(asm.Xor, rcx, word64(frames.GroupKeyMask))
	stored, found := rdx.At(frames.GroupKey), g.label()
	spare := g.slowPath(func() {
		g.shared(rdx, table+frames.GroupSpare*frames.GroupSize)
		g.emit(asm.Jump(found))
	})
	search := g.slowPath(func() {
		left, again, taken := g.stack.word(scratchWord), g.label(), g.label()
		g.emit(
			asm.Mov.Q(left, asm.Imm(frames.GroupProbes)),
			asm.Mark(again),
			asm.Mov.Q(rax, stored),
			asm.Test.Q(rax, rax),
			asm.NotEqual.Jump(taken),
			asm.Cmpxchg.Q(stored, rcx).Locked(),
			asm.Equal.Jump(found),
			asm.Mark(taken),
			asm.Cmp.Q(rax, rcx),
			asm.Equal.Jump(found),
			asm.Add.Q(rdx, asm.Imm(frames.GroupSize)),
			asm.Sub.Q(left, asm.Imm(1)),
			asm.NotEqual.Jump(again),
		)
		g.emit(asm.Add.Q(g.shared(rax, table+frames.AggregationOverflow), asm.Imm(1)).Locked(), asm.Jump(none))
	})
	g.emit(asm.Equal.Jump(spare), asm.Cmp.Q(stored, rcx), asm.NotEqual.Jump(search), asm.Mark(found))
}
