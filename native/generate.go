package native

import (
	"github.com/tpserver/tpserver/agentexpr"
	"slices"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/native/internal/asm"
)

// A generator turns the IR of one hit into instructions:
//
//	save what the condition changes
//	condition ──true──> save what the actions change
//	  │                 reserve, act, commit
//	  │<─────────────── restore
//	restore
//
// A false condition thus takes no jump, and pays for no register of the actions.
type generator struct {
	Program *agentexpr.Program
	traits
	// first is the hit that the blanks are filled in for.
	first  Hit
	blanks []blank
	*Environment
	cpu *amd64.Features

	// straight is the path that runs off the end. passed runs when a condition holds, cold
	// after a fault, and rare has the slow paths of single operations.
	straight, passed, cold, rare []asm.Inst
	// drafts has the slow paths that are being written, innermost last.
	drafts []asm.Inst
	// out is the one of those that is being written.
	out *[]asm.Inst

	// labels is the last label made. Those of the IR count from irLabels.
	labels, irLabels asm.Label
	// escape marks the int3 that leaves the hit to the interpreter, and giveUp the way there
	// once registers have changed. leave restores the registers of the condition, and
	// finish first those of the actions.
	escape, giveUp, leave, finish asm.Label

	stack stackFrame
	// homes has the place of each value: an index of valueRegisters, or beyond them a spill.
	homes []int
	// abandoned has the result of abandon, before Admit and after.
	abandoned map[bool]asm.Label
}

// generate starts afresh, and makes labels after the one given. Its code is right only if stackSize is what it uses.
func (g *generator) generate(cpu *amd64.Features, hit Hit, env *Environment, labels asm.Label, stackSize int) {
	*g = generator{
		Program: hit.Program, traits: traitsOf(hit), first: hit, Environment: env, cpu: cpu, abandoned: map[bool]asm.Label{},
		straight: g.straight[:0], passed: g.passed[:0], cold: g.cold[:0], rare: g.rare[:0], drafts: g.drafts[:0],
	}
	g.irLabels, g.labels = labels, labels+asm.Label(hit.Program.Labels)
	g.escape, g.giveUp, g.leave, g.finish = g.label(), g.label(), g.label(), g.label()
	g.stack = newStackFrame(stackSize)
	g.allocate()

	code := hit.Program.Code
	hot, test := &g.straight, lastTest(code)
	g.out = hot
	var saves insertion
	for i := range code {
		in := &code[i]
		if in.Cold {
			g.continueIn(&g.cold)
		} else {
			g.continueIn(hot)
		}
		switch {
		case i == test:
			holds := g.label()
			g.emit(g.compare(in).Not().Jump(holds), asm.Jump(g.target(in.Label)))
			hot, g.out = &g.passed, &g.passed
			g.emit(asm.Mark(holds))
		case in.Op == ir.Admit:
			saves, g.stack.admitted = insertion{g.out, len(*g.out)}, true
			g.admit()
		case in.Op == ir.Commit:
			g.commit()
			g.emit(asm.Mark(g.finish))
			g.emit(g.stack.restore(true)...)
			*saves.list = slices.Insert(*saves.list, saves.at, g.stack.save(true)...)
			hot = &g.straight
		default:
			g.instruction(in)
		}
	}
	g.continueIn(&g.straight)
	g.enclose()
}

// An insertion is a place for instructions that are known only later.
type insertion struct {
	list *[]asm.Inst
	at   int
}

func isAdmit(in ir.Inst) bool { return in.Op == ir.Admit }

// lastTest finds the last branch by which a condition ends the hit, or returns -1.
func lastTest(code []ir.Inst) int {
	admit := slices.IndexFunc(code, isAdmit)
	for i := admit - 1; i >= 0; i-- {
		if in := &code[i]; in.Op == ir.Branch && in.Label == code[admit].Label && !in.Cold {
			return i
		}
	}
	return -1
}

func (g *generator) instruction(in *ir.Inst) {
	switch in.Op {
	case ir.Mark:
		g.emit(asm.Mark(g.target(in.Label)))
	case ir.Jump:
		g.emit(asm.Jump(g.target(in.Label)))
	case ir.Branch:
		g.emit(g.compare(in).Jump(g.target(in.Label)))
	case ir.Guard:
		g.guard(g.target(in.Label))
	case ir.CountFault:
		g.count(frames.Faults)
	case ir.Load:
		g.load(in)
	case ir.Context:
		g.context(in)
	case ir.GetVariable, ir.SetVariable, ir.AddVariable:
		g.variable(in)
	case ir.Sample:
		g.sample(in)
	case ir.Switch:
		g.switchTracepoint(in)
	case ir.StopAfter:
		g.stopAfter(in)
	case ir.PutValue:
		g.putValue(in)
	case ir.PutMemory:
		g.putMemory(in)
	case ir.PutString:
		g.putString(in)
	case ir.PutStack:
		g.putStack(in)
	default:
		g.arithmetic(in)
	}
}

func (g *generator) has(match func(*ir.Inst) bool) bool {
	for i := range g.Program.Code {
		if match(&g.Program.Code[i]) {
			return true
		}
	}
	return false
}

func (g *generator) emit(code ...asm.Inst) { *g.out = append(*g.out, code...) }

func (g *generator) label() asm.Label {
	g.labels++
	return g.labels
}

func (g *generator) target(label ir.Label) asm.Label { return g.irLabels + asm.Label(label) }

// here marks the next instruction.
func (g *generator) here() asm.Label {
	label := g.label()
	g.emit(asm.Mark(label))
	return label
}

// continueIn goes on writing in another list.
func (g *generator) continueIn(list *[]asm.Inst) {
	if list == g.out {
		return
	}
	if n := len(*g.out); n > 0 && (*g.out)[n-1].Leaves() {
		g.out = list
		return
	}
	next := g.label()
	g.emit(asm.Jump(next))
	g.out = list
	g.emit(asm.Mark(next))
}

// slowPath puts what write emits out of the way, and returns its label. It must end with a jump.
func (g *generator) slowPath(write func()) asm.Label {
	out, start := g.out, len(g.drafts)
	g.out = &g.drafts
	label := g.here()
	write()
	g.out, g.rare, g.drafts = out, append(g.rare, g.drafts[start:]...), g.drafts[:start]
	return label
}

// rarely runs what write emits if cond holds, and then goes on here.
func (g *generator) rarely(cond asm.Cond, write func()) {
	back := g.label()
	g.emit(cond.Jump(g.slowPath(func() {
		write()
		g.emit(asm.Jump(back))
	})), asm.Mark(back))
}
