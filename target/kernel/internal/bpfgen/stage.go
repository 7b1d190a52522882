package bpfgen

import (
	"github.com/cilium/ebpf/asm"

	"github.com/tpserver/tpserver/frames"
)

// No one hook has both an event's record and its arguments, or its record and the registers at its
// call site. So a small program on the hook that fires first leaves its part on the CPU's stage.
//
// An interrupt can fire the same event in between, and the kernel can skip either program. The
// part therefore comes with a key, the stack pointer, and is believed only if that lies just above
// the stack pointer of the second program.
const (
	stageKey = 0
	// stageSpill turns a pointer into a number.
	stageSpill = 8
	stageData  = 16
	// sameCall exceeds the frames between two hooks of one call. Those of an interrupt exceed it.
	sameCall = 320
)

// StageSize is the size of the stage for an event whose records take that many bytes.
func StageSize(record int) int { return stageData + max(record, ptRegsSize) }

// CompileStager returns the program that fills the stage for a hit at Arguments or RecordAtSite.
func CompileStager(h *Hit, env *Environment, record int) asm.Instructions {
	const stage, key = frame, writer
	g := newGenerator(h, env)
	g.stage(stage)
	size, result := ptRegsSize, 0
	if h.Hook.Kind == RecordAtSite {
		g.load(u64, key, context, ptRegsSP)
		g.countOvertaken(stage, key)
	} else {
		size, result = record, 1
		g.recordSP(context)
		g.alu(asm.Mov, key, r0)
	}
	g.storeImm(u64, stage, stageKey, 0)
	g.offset(r1, stage, stageData)
	g.imm(asm.Mov, r2, size)
	g.alu(asm.Mov, r3, context)
	g.call(asm.FnProbeReadKernel)
	g.jumpIf(r0, asm.JNE, 0, &g.abort)
	g.store(u64, stage, stageKey, key)
	g.place(&g.abort)
	g.exit(result)
	return g.code
}

// countOvertaken counts a fault for the hit whose registers an interrupt is about to replace.
func (g *generator) countOvertaken(stage, key asm.Register) {
	none := new(label)
	g.load(u64, r1, stage, stageKey)
	g.jumpIf(r1, asm.JEq, 0, none)
	g.jumpIfReg(r1, asm.JEq, key, none)
	g.count(frames.Faults)
	g.place(none)
}

// stage points dst at this CPU's stage.
func (g *generator) stage(dst asm.Register) {
	g.storeImm(u64, stack, slotKey, 0)
	g.lookUp(g.Hook.Stage)
	g.jumpIf(r0, asm.JEq, 0, &g.abort)
	g.alu(asm.Mov, dst, r0)
}

// recordSP sets r0 to the stack pointer of the function that made a record. The record's first
// word points to that function's registers.
func (g *generator) recordSP(record asm.Register) {
	g.alu(asm.Mov, r3, record)
	g.readWord(asm.FnProbeReadKernel, 8)
	g.offset(r3, r0, ptRegsSP)
	g.readWord(asm.FnProbeReadKernel, 8)
}

// unlessStaged jumps unless the stage was filled in the call whose stack pointer is in r0.
func (g *generator) unlessStaged(stage asm.Register, to *label) {
	g.load(u64, r1, stage, stageKey)
	g.alu(asm.Sub, r1, r0)
	g.jumpIf(r1, asm.JGE, sameCall, to)
}

// takeRegisters ends a hit that came from another call site, and else makes the staged registers
// the context. They cannot change: the kernel runs no kprobe's program while a record's is running.
func (g *generator) takeRegisters() {
	g.store(u64, stack, slotRecord, context)
	g.stage(frame)
	g.recordSP(context)
	g.unlessStaged(frame, &g.abort)
	g.offset(context, frame, stageData)
}

// putEvent copies the event's record. One that an interrupt has replaced counts as a fault.
func (g *generator) putEvent(item *frames.Item) {
	lost, done := new(label), new(label)
	checkStage := func() {
		g.stage(r3)
		g.store(u64, r3, stageSpill, context) // the arguments are on the kernel's stack
		g.load(u64, r0, r3, stageSpill)
		g.unlessStaged(r3, lost)
	}
	switch g.Hook.Kind {
	case Arguments:
		checkStage()
		g.imm(asm.Add, r3, stageData)
	case RecordAtSite:
		g.load(u64, r3, stack, slotRecord)
	default:
		g.alu(asm.Mov, r3, context)
	}
	g.offset(r1, frame, item.DataAt)
	g.imm(asm.Mov, r2, item.Size)
	g.call(asm.FnProbeReadKernel)
	g.jumpIf(r0, asm.JNE, 0, lost)
	if g.Hook.Kind == Arguments {
		checkStage()
	}
	g.storeImm(u8, frame, item.PresentAt, 1)
	g.jump(done)
	g.place(lost)
	g.count(frames.Faults)
	g.place(done)
}
