package bpfgen

import (
	"fmt"

	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

// topPages is the end of the address space, with the vsyscall page and the registers of interrupt
// controllers. Reading there can do harm, so it goes to the helper for user memory, which refuses.
const topPages = 16 << 20

// InKernel reports whether an address is read as the kernel's. Any other belongs to the current process.
func InKernel(addr uint64) bool { return int64(addr+topPages) < 0 }

// eitherHelper stands for the one that suits an address that is not known yet.
const eitherHelper = asm.FnUnspec

// source sets r3 to where size bytes at base+offset are read from, and returns the helper for that.
func (g *generator) source(base ir.Operand, offset uint64, size int) asm.BuiltinFunc {
	if at, ok := g.Hook.stackArgument(base, offset, size); ok {
		g.offset(r3, context, at)
		return asm.FnProbeReadKernel
	}
	return g.address(base, offset)
}

// address is source for memory, where per-CPU variables are those of this CPU.
func (g *generator) address(base ir.Operand, offset uint64) asm.BuiltinFunc {
	data := &g.env.PerCPU
	// An index into a per-CPU array. Without KASLR that cannot be told from a member of a structure.
	if base.Kind != ir.Constant && data.Start != 0 && offset-data.Start < data.Size {
		g.onThisCPU(offset - data.Start + data.Offset)
		g.operand(r1, base)
		g.alu(asm.Add, r3, r1)
		return eitherHelper
	}
	if base.Kind != ir.Constant {
		g.operand(r3, base)
		g.wide(asm.Add, r3, offset)
		return eitherHelper
	}
	addr := base.N + offset
	if addr >= ir.NullPage && addr-data.Start < data.Size {
		g.onThisCPU(addr - data.Start + data.Offset)
		return asm.FnProbeReadKernel
	}
	if g.constant(r3, addr); InKernel(addr) {
		return asm.FnProbeReadKernel
	}
	return asm.FnProbeReadUser
}

// onThisCPU sets r3 to the address of a per-CPU variable.
func (g *generator) onThisCPU(offset uint64) {
	g.inFirstWriter(PerCPUBase)
	g.load(u64, r3, r1, 0)
	g.wide(asm.Add, r3, offset)
}

// read copies r2 bytes from r3 to r1. r0 is then 0, unless that faulted.
func (g *generator) read(helper asm.BuiltinFunc) {
	if helper != eitherHelper {
		g.call(helper)
		return
	}
	user, done := new(label), new(label)
	g.offset(r0, r3, topPages)
	g.hide(r0)
	g.jumpIf(r0, asm.JSGE, 0, user)
	g.call(asm.FnProbeReadKernel)
	g.jump(done)
	g.place(user)
	g.call(asm.FnProbeReadUser)
	g.place(done)
}

func (g *generator) readData(helper asm.BuiltinFunc, size int) {
	g.offset(r1, stack, slotData)
	g.imm(asm.Mov, r2, size)
	g.read(helper)
}

// readWord sets r0 to the number at r3, or to 0 if that faults.
func (g *generator) readWord(helper asm.BuiltinFunc, size int) {
	g.readData(helper, size)
	g.load(sizeOf(size), r0, stack, slotData)
}

func (g *generator) loadMemory(in *ir.Inst, fault *label) {
	g.readData(g.source(in.A, in.Offset, in.Size), in.Size)
	g.jumpIf(r0, asm.JNE, 0, fault)
	g.load(sizeOf(in.Size), r0, stack, slotData)
}

func (g *generator) put(in *ir.Inst, fault *label) {
	items := g.Program.Shape.Items
	switch item := &items[in.Item]; in.Op {
	case ir.PutValue:
		g.putAddress(item, in.B, in.Offset)
		g.operand(r1, in.A)
		g.store(sizeOf(item.Size), frame, item.DataAt, r1)
		g.storeImm(u8, frame, item.PresentAt, 1)
	case ir.PutMemory:
		g.putAddress(item, in.A, in.Offset)
		helper := g.source(in.A, in.Offset, in.Size)
		g.offset(r1, frame, item.DataAt)
		g.imm(asm.Mov, r2, in.Size)
		g.read(helper)
		g.jumpIf(r0, asm.JNE, 0, fault)
		for _, n := range append([]int{in.Item}, in.Also...) {
			g.storeImm(u8, frame, items[n].PresentAt, 1)
		}
	case ir.PutString:
		g.putAddress(item, in.A, in.Offset)
		g.address(in.A, in.Offset)
		g.copyReadable(item)
		g.endString(item, fault)
	case ir.PutStack:
		g.putStack(item)
	default:
		g.putEvent(item)
	}
}

func (g *generator) putAddress(item *frames.Item, base ir.Operand, offset uint64) {
	if item.AddrAt != 0 {
		g.operand(r1, base)
		g.wide(asm.Add, r1, offset-item.Addr)
		g.store(u64, frame, item.AddrAt, r1)
	}
}

func (g *generator) putStack(item *frames.Item) {
	if !g.Hook.hasRegisters() {
		g.fail(fmt.Errorf("$bt %w", errAtMarker))
	}
	g.register(r3, amd64.RSP)
	g.imm(asm.Sub, r3, amd64.RedZone)
	g.imm(asm.And, r3, -ir.StackAlign)
	g.alu(asm.Mov, r1, r3)
	g.wide(asm.Add, r1, -item.Addr)
	g.store(u64, frame, item.AddrAt, r1)
	g.copyReadable(item)
}

// copyReadable fills a span from r3, page by page, as far as it can be read. slotCopied then has the count.
func (g *generator) copyReadable(item *frames.Item) {
	done := new(label)
	g.hide(r3)
	g.store(u64, stack, slotAddress, r3)
	g.store(u64, stack, slotCopied, zero)
	g.imm(asm.Mov, r0, item.Size/pageSize+2)
	loop := g.here()
	g.store(u64, stack, slotPieces, r0)

	g.load(u64, r4, stack, slotCopied)
	g.load(u64, r3, stack, slotAddress)
	g.alu(asm.Add, r3, r4)
	g.imm(asm.Mov, r2, item.Size)
	g.alu(asm.Sub, r2, r4)
	g.alu(asm.Mov, r0, r3) // r0 = the rest of the page
	g.imm(asm.Or, r0, -pageSize)
	g.imm(asm.Neg, r0, 0)
	g.alu(asm.Sub, r2, r0) // r2 = min(r2, r0), with no branch to follow
	g.sign(r5, r2)
	g.alu(asm.And, r2, r5)
	g.alu(asm.Add, r2, r0)
	g.hide(r2)
	g.store(u64, stack, slotPiece, r2)
	g.hide(r2)
	g.hide(r4)
	g.jumpIf(r2, asm.JGT, pageSize, &g.abort)
	g.jumpIf(r4, asm.JGE, item.Size, done)
	g.offset(r1, frame, item.DataAt)
	g.alu(asm.Add, r1, r4)
	g.read(eitherHelper)
	g.jumpIf(r0, asm.JNE, 0, done)

	g.load(u64, r1, stack, slotCopied)
	g.load(u64, r2, stack, slotPiece)
	g.alu(asm.Add, r1, r2)
	g.store(u64, stack, slotCopied, r1)
	g.load(u64, r0, stack, slotPieces)
	g.imm(asm.Sub, r0, 1)
	g.jumpIf(r0, asm.JNE, 0, loop)
	g.place(done)
	g.load(u64, r1, stack, slotCopied)
	g.store(u32, frame, item.PresentAt, r1)
}

// endString cuts a span short after its first zero byte. Without one, a short span is a fault.
//
// The helper for strings would lose the last byte of a long one, and all of one that faults. Here it only
// measures, by copying the span onto itself. It also ends the copy with a zero, in a byte that is put back.
func (g *generator) endString(item *frames.Item, fault *label) {
	pastEnd := func() {
		g.load(u64, r2, stack, slotCopied)
		g.hide(r2)
		g.jumpIf(r2, asm.JGT, item.Size, &g.abort)
		g.offset(r4, frame, item.DataAt)
		g.alu(asm.Add, r4, r2)
	}
	pastEnd()
	g.load(u8, r0, r4, 0)
	g.store(u64, stack, slotPiece, r0)
	g.offset(r1, frame, item.DataAt)
	g.imm(asm.Add, r2, 1)
	g.alu(asm.Mov, r3, r1)
	g.call(asm.FnProbeReadKernelStr)
	pastEnd()
	g.load(u64, r1, stack, slotPiece)
	g.store(u8, r4, 0, r1)

	unended, done := new(label), new(label)
	g.hide(r0)
	g.hide(r2)
	g.jumpIfReg(r0, asm.JGT, r2, unended)
	g.store(u32, frame, item.PresentAt, r0)
	g.jump(done)
	g.place(unended)
	g.jumpIf(r2, asm.JNE, item.Size, fault)
	g.place(done)
}
