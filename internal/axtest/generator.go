package axtest

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// Slots is the number of variables of each kind that definitions use.
// A buffer needs as many aggregations.
const Slots = 2

// Options says what a target can run.
type Options struct {
	// Memory is what pointers point into or near. Generators do not change its data.
	Memory Region
	// Registers are those that expressions may read. If nil, they are rax to r15.
	Registers []int
	// Contexts are the context kinds whose values the test can foretell.
	Contexts []ir.VariableKind
	// Stack allows $bt.
	Stack bool
	// PC and Lacks go into each definition.
	PC    uint64
	Lacks amd64.Groups
}

// Generator makes random valid definitions, and states to run them in. The same seed gives the same series.
type Generator struct {
	*rand.Rand
	o Options
	// variables has the numbers of the variables of each kind.
	variables map[ir.VariableKind][]int
	bindings  map[int]agentexpr.Binding

	// collecting says that the expression being made may trace.
	collecting bool
	// earlier has loads and values of the current definition, which are repeated now and then.
	earlier []string
	labels  int
}

// NewGenerator returns a generator.
func NewGenerator(seed uint64, o Options) *Generator {
	if o.Registers == nil {
		for n := range amd64.RIP {
			o.Registers = append(o.Registers, n)
		}
	}
	g := &Generator{Rand: rand.New(rand.NewPCG(seed, 0)), o: o}
	g.variables, g.bindings = map[ir.VariableKind][]int{}, map[int]agentexpr.Binding{}
	for _, kind := range []ir.VariableKind{ir.Global, ir.PerThread, ir.PerCPU, ir.Aggregation, ir.MarkerArg} {
		for slot := range Slots {
			g.bind(kind, slot, 0)
		}
	}
	for _, kind := range append([]ir.VariableKind{ir.GroupBy, ir.Enable, ir.Disable, ir.Countdown, ir.Return}, o.Contexts...) {
		g.bind(kind, 0, 0)
	}
	g.bind(ir.Stack, 0, 1+g.Int64N(1024))
	return g
}

func (g *Generator) bind(kind ir.VariableKind, slot int, initial int64) {
	n := len(g.bindings) + 1
	g.bindings[n] = agentexpr.Binding{Variable: ir.Variable{Kind: kind, Slot: slot}, Name: fmt.Sprint("v", n), Initial: initial}
	g.variables[kind] = append(g.variables[kind], n)
}

func pick[T any](g *Generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *Generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// Value returns a number of a sort that finds mistakes: small, at a boundary, or a pointer.
func (g *Generator) Value() uint64 {
	switch g.IntN(10) {
	case 0, 1:
		return uint64(g.IntN(7) - 2)
	case 2:
		return 1<<g.IntN(64) - uint64(g.IntN(2))
	case 3:
		return pick[uint64](g, 1<<63, 1<<63-1, ^uint64(0), 1<<31, 1<<32-1, 0xffffffff80000000, 9, 5, 64, frames.GroupKeyMask)
	case 4:
		return g.Uint64()
	case 5:
		return uint64(int64(g.Uint64()) >> g.IntN(64))
	}
	return g.pointer()
}

// pointer is mostly good, and often near an end of the memory.
func (g *Generator) pointer() uint64 {
	m := g.o.Memory
	if g.oneIn(6) {
		return pick(g, m.Addr, m.End()) + uint64(g.IntN(48)-36)
	}
	return m.Addr + uint64(g.IntN(len(m.Data)))&^7
}

// Fill fills memory with values, among them pointers, and strings.
func (g *Generator) Fill(data []byte) {
	for ; len(data) >= 8; data = data[8:] {
		value := g.Value()
		if len(data) <= 32 || g.oneIn(4) { // so that some strings run into the end
			value = g.Uint64() | 0x0101010101010101
		}
		binary.LittleEndian.PutUint64(data, value)
	}
}

// Machine returns a state with random values in rax to r15, and with the options' memory and PC.
// The caller adds what its target dictates, such as the stack and the contexts.
func (g *Generator) Machine() *Machine {
	m := &Machine{Regions: []Region{g.o.Memory}, Contexts: map[ir.VariableKind]uint64{}}
	m.Regs.Has = amd64.All &^ g.o.Lacks
	for n := range amd64.RIP {
		m.Regs.General[n] = g.Value()
	}
	m.Regs.General[amd64.RIP] = g.o.PC
	return m
}

// Definition returns a definition that compiles. Its Sources spell its bytecode, for a failure's message.
func (g *Generator) Definition() agentexpr.Definition {
	d := agentexpr.Definition{Variables: g.bindings, PC: g.o.PC, Lacks: g.o.Lacks, AtMarker: true}
	for range Slots {
		d.MarkerArgs = append(d.MarkerArgs, g.markerArg())
	}
	assemble := func(kind, text string) []byte {
		d.Sources = append(d.Sources, tracedef.Source{Kind: kind, Text: text})
		return Assemble(text + "; end")
	}
	g.earlier, g.collecting = nil, false
	if g.oneIn(2) {
		d.Condition = assemble("cond", g.test(g.IntN(4)))
	}
	for range g.IntN(5) {
		switch g.collecting = !g.oneIn(4); g.IntN(12) {
		case 0:
			d.Actions = append(d.Actions, Registers(g.IntN(len(amd64.HostLayout().Registers))))
		case 1, 2:
			d.Actions = append(d.Actions, g.ranges()...)
		case 3:
			d.Actions = append(d.Actions, tracedef.Action{Kind: tracedef.MarkerData})
		default:
			d.Actions = append(d.Actions, tracedef.Action{Kind: tracedef.Expression, Code: assemble("cmd", g.action())})
		}
	}
	return d
}

// Source returns the source for a definition's program. Its marker text shows every item.
func Source(tracepoint int, p *agentexpr.Program) *frames.Source {
	format := func(items [][]byte) string { return fmt.Sprintf("%x", items) }
	return &frames.Source{Tracepoint: tracepoint, Location: p.PC, PC: p.PC, Shape: p.Shape, Format: format}
}

// ranges returns memory actions, most of which continue the one before.
func (g *Generator) ranges() (actions []tracedef.Action) {
	next := tracedef.Action{Kind: tracedef.Memory, Base: tracedef.NoBase, Offset: g.pointer()}
	if g.oneIn(2) {
		next.Base, next.Offset = pick(g, g.o.Registers...), uint64(g.IntN(64)-16)
	}
	for range 1 + g.IntN(3) {
		next.Length = uint64(g.size())
		actions = append(actions, next)
		next.Offset += next.Length + pick[uint64](g, 0, 0, 0, 4)
	}
	return actions
}

func (g *Generator) size() int {
	return pick(g, 1, 2, 4, 8, 8, 1+g.IntN(16), 1+g.IntN(16), 1+g.IntN(100), 1+g.IntN(700))
}

func (g *Generator) markerArg() elfinfo.Arg {
	arg := elfinfo.Arg{Size: 1 << g.IntN(4), Signed: g.oneIn(2), Reg: pick(g, g.o.Registers...), Index: -1}
	switch g.IntN(3) {
	case 0:
		arg.Kind = elfinfo.Register
	case 1:
		arg.Kind, arg.Value = elfinfo.Memory, int64(g.IntN(32))
	default:
		arg.Kind, arg.Value = elfinfo.Const, int64(g.Value())
	}
	return arg
}
