package bpfgen

import (
	"errors"
	"math"

	"github.com/cilium/ebpf/asm"
)

// Short names, so that generated code reads like a listing.
const (
	r0, r1, r2, r3, r4, r5 = asm.R0, asm.R1, asm.R2, asm.R3, asm.R4, asm.R5
	stack                  = asm.RFP

	u8, u16, u32, u64 = asm.Byte, asm.Half, asm.Word, asm.DWord
)

// label is a place in the code. Any number of labels may share one.
type label struct {
	// at counts 8-byte slots. jumps indexes the instructions that wait for it to be placed.
	at     int
	placed bool
	jumps  []int
}

// assembler leaves out code that nothing leads to, which the verifier would refuse.
type assembler struct {
	code asm.Instructions
	// slots has the position of each instruction, and size that of the next.
	slots []int
	size  int
	dead  bool
	err   error
}

func (a *assembler) fail(err error) {
	if a.err == nil {
		a.err = err
	}
}

func (a *assembler) emit(code ...asm.Instruction) {
	if a.dead {
		return
	}
	for _, in := range code {
		a.code, a.slots = append(a.code, in), append(a.slots, a.size)
		a.size += int(in.Width())
	}
}

func (a *assembler) place(l *label) {
	l.at, l.placed = a.size, true
	for _, jump := range l.jumps {
		a.aim(jump, l)
	}
	a.dead = a.dead && len(l.jumps) == 0
}

// here returns a label for a loop to come back to.
func (a *assembler) here() *label { return &label{at: a.size, placed: true} }

func (a *assembler) aim(jump int, l *label) {
	distance := l.at - a.slots[jump] - 1
	if distance != int(int16(distance)) {
		a.fail(errors.New("one action needs more code than an eBPF jump can cross; split it"))
	}
	a.code[jump].Offset = int16(distance)
}

func (a *assembler) branch(in asm.Instruction, to *label) {
	if a.dead {
		return
	}
	if a.emit(in); to.placed {
		a.aim(len(a.code)-1, to)
	} else {
		to.jumps = append(to.jumps, len(a.code)-1)
	}
}

func (a *assembler) jump(to *label) {
	a.branch(asm.Instruction{OpCode: asm.Ja.Op(asm.ImmSource)}, to)
	a.dead = true
}

func (a *assembler) jumpIf(x asm.Register, op asm.JumpOp, n int, to *label) {
	a.branch(asm.Instruction{OpCode: op.Op(asm.ImmSource), Dst: x, Constant: int64(int32(n))}, to)
}

func (a *assembler) jumpIfReg(x asm.Register, op asm.JumpOp, y asm.Register, to *label) {
	a.branch(asm.Instruction{OpCode: op.Op(asm.RegSource), Dst: x, Src: y}, to)
}

// unless runs body if the comparison fails.
func (a *assembler) unless(x asm.Register, op asm.JumpOp, n int, body func()) {
	skip := new(label)
	a.jumpIf(x, op, n, skip)
	body()
	a.place(skip)
}

// relay gives the jumps that wait for l a stop on their way. Nothing may run into it.
func (a *assembler) relay(l *label) {
	if !l.placed && len(l.jumps) > 0 {
		a.place(l)
		*l = label{}
		a.jump(l)
	}
}

func (a *assembler) exit(result int) {
	a.imm(asm.Mov, r0, result)
	a.emit(asm.Return())
	a.dead = true
}

func (a *assembler) alu(op asm.ALUOp, dst, src asm.Register) { a.emit(op.Reg(dst, src)) }

func (a *assembler) imm(op asm.ALUOp, dst asm.Register, n int) { a.emit(op.Imm(dst, int32(n))) }

func small(n uint64) bool { return math.MinInt32 <= int64(n) && int64(n) <= math.MaxInt32 }

func (a *assembler) constant(dst asm.Register, n uint64) {
	if small(n) {
		a.imm(asm.Mov, dst, int(n))
	} else {
		a.emit(asm.LoadImm(dst, int64(n), u64))
	}
}

// wide is imm for a constant of any size. It may use r5.
func (a *assembler) wide(op asm.ALUOp, dst asm.Register, n uint64) {
	switch {
	case n == 0 && op == asm.Add:
	case small(n):
		a.imm(op, dst, int(n))
	default:
		a.constant(r5, n)
		a.alu(op, dst, r5)
	}
}

// offset sets dst to base+n.
func (a *assembler) offset(dst, base asm.Register, n int) {
	a.alu(asm.Mov, dst, base)
	a.wide(asm.Add, dst, uint64(n))
}

// near makes base+n fit an instruction. It may use r5.
func (a *assembler) near(base asm.Register, n int) (asm.Register, int16) {
	if n == int(int16(n)) {
		return base, int16(n)
	}
	a.offset(r5, base, n)
	return r5, 0
}

func (a *assembler) load(size asm.Size, dst, base asm.Register, n int) {
	base, displacement := a.near(base, n)
	a.emit(asm.LoadMem(dst, base, displacement, size))
}

func (a *assembler) store(size asm.Size, base asm.Register, n int, src asm.Register) {
	base, displacement := a.near(base, n)
	a.emit(asm.StoreMem(base, displacement, src, size))
}

func (a *assembler) storeImm(size asm.Size, base asm.Register, n, value int) {
	base, displacement := a.near(base, n)
	a.emit(asm.Instruction{OpCode: asm.StoreImmOp(size), Dst: base, Offset: displacement, Constant: int64(value)})
}

func (a *assembler) atomic(op asm.AtomicOp, size asm.Size, base asm.Register, n int, src asm.Register) {
	in := op.Mem(base, src, size, int16(n))
	in.Constant = int64(op >> 8) // the library's encoder takes the operation from here
	a.emit(in)
}

func (a *assembler) call(helper asm.BuiltinFunc) { a.emit(helper.Call()) }

// sizeOf is for 1, 2, 4 or 8 bytes.
func sizeOf(bytes int) asm.Size { return [...]asm.Size{1: u8, 2: u16, 4: u32, 8: u64}[bytes] }
