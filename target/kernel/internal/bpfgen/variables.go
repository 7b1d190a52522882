package bpfgen

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
)

func (g *generator) contextValue(kind ir.VariableKind) {
	switch kind {
	case ir.Clock:
		g.call(asm.FnKtimeGetNs)
	case ir.Timestamp:
		g.call(asm.FnKtimeGetNs)
		g.wide(asm.Add, r0, g.env.Epoch)
		g.imm(asm.Div, r0, 1000)
	case ir.Cycles:
		g.cycles()
	case ir.CPU:
		g.call(asm.FnGetSmpProcessorId)
	case ir.PID:
		g.call(asm.FnGetCurrentPidTgid)
		g.imm(asm.RSh, r0, 32)
	case ir.TID:
		g.call(asm.FnGetCurrentPidTgid)
		g.emit(asm.Mov.Reg32(r0, r0))
	case ir.Task:
		g.call(asm.FnGetCurrentTask)
	case ir.WatchValue:
		g.load(u64, r0, stack, slotWatchValue)
	default:
		g.load(u64, r0, stack, slotWatchPrevious)
	}
}

// cycles reads the time-stamp counter. No helper does that, but reading a perf event that counts
// it leaves the counter's own value in the event.
func (g *generator) cycles() {
	g.emit(asm.LoadMapPtr(r1, g.env.Cycles))
	g.constant(r2, unix.BPF_F_CURRENT_CPU)
	g.offset(r3, stack, slotData)
	g.imm(asm.Mov, r4, -slotData)
	g.call(asm.FnPerfEventReadValue)
	g.unless(r0, asm.JEq, 0, func() { g.count(frames.Faults) })
	g.inFirstWriter(CycleCounter)
	g.load(u64, r3, r1, 0)
	g.readWord(asm.FnProbeReadKernel, 8)
}

// lookUp sets r0 to the element of a map whose key is in slotKey, or to 0.
func (g *generator) lookUp(descriptor int) {
	g.emit(asm.LoadMapPtr(r1, descriptor))
	g.offset(r2, stack, slotKey)
	g.call(asm.FnMapLookupElem)
}

func (g *generator) variable(in *ir.Inst) {
	absent, done := new(label), new(label)
	switch in.Var.Kind {
	case ir.PerThread:
		g.threadVariable(in, absent)
	case ir.PerCPU:
		g.perCPU(frames.CPUVariableOffset(in.Var.Slot), frames.CPUStride)
	default:
		g.shared(r1, frames.VariableOffset(in.Var.Slot))
	}
	switch g.hidden(r0, in.A); {
	case in.Op == ir.GetVariable:
		g.load(u64, r0, r1, 0)
	case in.Op == ir.SetVariable:
		g.store(u64, r1, 0, r0)
	case in.Dst == 0:
		g.atomic(asm.AddAtomic, u64, r1, 0, r0)
	default:
		g.alu(asm.Mov, r2, r0)
		g.atomic(asm.FetchAdd, u64, r1, 0, r2)
		g.alu(asm.Add, r0, r2)
	}
	if len(absent.jumps) == 0 {
		return
	}
	g.jump(done)
	g.place(absent)
	if in.Op == ir.GetVariable {
		g.hidden(r0, ir.Const(0))
	} else { // the table is full
		g.count(frames.Faults)
		g.hidden(r0, in.A)
	}
	g.place(done)
}

// threadVariable points r1 at a variable of the current task. Its first assignment makes room for them all.
func (g *generator) threadVariable(in *ir.Inst, absent *label) {
	g.call(asm.FnGetCurrentTask)
	g.store(u64, stack, slotKey, r0)
	g.lookUp(g.env.Threads)
	if in.Op != ir.GetVariable {
		g.unless(r0, asm.JNE, 0, func() {
			g.emit(asm.LoadMapPtr(r1, g.env.Threads))
			g.offset(r2, stack, slotKey)
			g.shared(r3, g.env.Layout.Total)
			g.imm(asm.Mov, r4, unix.BPF_NOEXIST)
			g.call(asm.FnMapUpdateElem)
			g.lookUp(g.env.Threads)
		})
	}
	g.jumpIf(r0, asm.JEq, 0, absent)
	g.offset(r1, r0, 8*in.Var.Slot)
}

func (g *generator) switchTracepoint(in *ir.Inst) {
	g.hidden(r0, in.A)
	g.unless(r0, asm.JGT, frames.MaxTracepoint, func() {
		g.shared(r1, frames.SwitchesOffset)
		g.alu(asm.Add, r1, r0)
		g.storeImm(u8, r1, 0, 1-in.Size)
	})
}

func (g *generator) stopAfter(in *ir.Inst) {
	g.hidden(r3, in.A)
	g.unless(r3, asm.JSGE, 0, func() { g.imm(asm.Mov, r3, 0) })
	g.alu(asm.Mov, r2, r3)
	g.imm(asm.RSh, r2, 62)
	g.unless(r2, asm.JEq, 0, func() { g.constant(r3, frames.CountdownArmed-1) })
	g.hide(r3)
	g.constant(r2, frames.CountdownArmed)
	g.alu(asm.Add, r2, r3)
	g.shared(r1, frames.CountdownOffset)
	g.imm(asm.Mov, r0, 0)
	g.atomic(asm.CmpXchg, u64, r1, 0, r2)
	g.alu(asm.Or, r0, r3)
	g.unless(r0, asm.JNE, 0, func() { g.stop(frames.StopCountdown) })
}
