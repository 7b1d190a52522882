package axtest

import (
	"fmt"
	"strings"

	"github.com/tpserver/tpserver/internal/ir"
)

// The functions here return text for Assemble. Unless they say otherwise, it pushes one value.

func join(parts ...string) string { return strings.Join(parts, "; ") }

func op(name string, operand any) string { return fmt.Sprint(name, " ", operand) }

func (g *Generator) label() string {
	g.labels++
	return fmt.Sprint("L", g.labels)
}

func (g *Generator) variable(kinds ...ir.VariableKind) int {
	return pick(g, g.variables[pick(g, kinds...)]...)
}

func (g *Generator) storage() int { return g.variable(ir.Global, ir.Global, ir.PerThread, ir.PerCPU) }

// action may leave anything on the stack.
func (g *Generator) action() string {
	depth := g.IntN(5)
	switch g.IntN(16) {
	case 0, 1:
		return join(g.address(depth), op("const16", g.size()), "trace")
	case 2:
		return join(g.address(depth), op("const8", 1+g.IntN(40)), "tracenz")
	case 3:
		return join(g.address(depth), op("trace16", g.size()))
	case 4, 5:
		return join(g.value(depth), op("setv", g.variable(ir.Aggregation)))
	case 6:
		return join(g.value(depth), op("setv", g.variable(ir.GroupBy)))
	case 7:
		kind := pick(g, ir.Enable, ir.Disable, ir.Countdown)
		return join(pick(g, g.value(1), op("const8", g.IntN(4))), op("setv", g.variable(kind)))
	case 8:
		return g.update(depth)
	case 9:
		if g.o.Stack {
			return op("tracev", g.variable(ir.Stack))
		}
	case 10:
		return join(g.crowd(), op("setv", g.storage()))
	}
	n := g.storage()
	return join(g.value(depth), op("setv", n), op("tracev", n))
}

// crowd has more values alive at once than there are registers.
func (g *Generator) crowd() string {
	var parts []string
	count := 10 + g.IntN(5)
	for range count {
		parts = append(parts, g.register(), op("const32", g.Uint32()), pick(g, "add", "bit_xor", "mul"))
	}
	parts = append(parts, g.value(1))
	for range count {
		parts = append(parts, pick(g, "add", "sub", "bit_xor", join(g.unary(), "add"), join("dup", "rot", g.binary(), "sub")))
	}
	return join(parts...)
}

func (g *Generator) value(depth int) string {
	if depth == 0 {
		return g.leaf()
	}
	depth--
	sub := func() string { return g.value(g.IntN(depth + 1)) }
	switch g.IntN(16) {
	case 0, 1:
		return join(g.value(depth), g.unary())
	case 2, 3:
		return g.remember(g.load(depth))
	case 4, 5:
		return join(g.value(depth), g.constant(), g.binary())
	case 6:
		twice := pick(g, "add", "mul", "bit_and", "bit_or", "bit_xor")
		return join(sub(), g.constant(), twice, g.constant(), twice)
	case 7:
		return g.test(depth)
	case 8:
		other, end := g.label(), g.label()
		return join(g.test(depth), op("if_goto", other), sub(), op("goto", end), other+":", sub(), end+":")
	case 9:
		return join(sub(), sub(), pick(g, "swap", "pick 1; add", "dup; rot; sub", "pop; dup"), g.binary())
	case 10:
		return join(g.update(depth), "dup; pop") // a fetch right after setv would look like GDB's mistake
	}
	return g.remember(join(g.value(depth), sub(), g.binary()))
}

// remember keeps text to be used again, if it can be: labels must be unique, and a condition cannot trace.
func (g *Generator) remember(text string) string {
	if !strings.Contains(text, ":") && len(text) < 200 {
		g.earlier = append(g.earlier, text)
	}
	return text
}

func (g *Generator) leaf() string {
	switch g.IntN(10) {
	case 0, 1, 2:
		return g.constant()
	case 3:
		n := g.variable(append([]ir.VariableKind{ir.Global, ir.PerThread, ir.PerCPU, ir.GroupBy, ir.Return, ir.MarkerArg}, g.o.Contexts...)...)
		if g.collecting {
			return join(op("getv", n), op("tracev", n))
		}
		return op("getv", n)
	case 4, 5:
		if len(g.earlier) > 0 {
			return pick(g, g.earlier...)
		}
	case 6:
		return join(g.register(), pick(g, "ext 32", "zero_ext 32"))
	}
	return g.register()
}

func (g *Generator) register() string { return op("reg", pick(g, g.o.Registers...)) }

func (g *Generator) constant() string {
	v := g.Value()
	return pick(g, op("const64", v), op("const64", v), op("const8", g.IntN(10)), op("const16", uint16(v)),
		join(op("const32", uint32(v)), "ext 32"))
}

func (g *Generator) unary() string {
	bits := pick(g, 8, 16, 32, 64, 1+g.IntN(70))
	return pick(g, "log_not", "bit_not", op("ext", bits), op("ext", bits), op("zero_ext", bits), op("zero_ext", bits))
}

func (g *Generator) binary() string {
	return pick(g, "add", "add", "sub", "sub", "mul", "mul", "div_signed", "div_unsigned", "rem_signed", "rem_unsigned",
		"lsh", "rsh_signed", "rsh_unsigned", "bit_and", "bit_or", "bit_xor", g.comparison())
}

func (g *Generator) comparison() string { return pick(g, "equal", "less_signed", "less_unsigned") }

// test makes conditions as GDB does.
func (g *Generator) test(depth int) string {
	yes, end := g.label(), g.label()
	switch choice := g.IntN(8); {
	case choice == 0:
		return g.value(depth)
	case choice == 1 && depth > 0: // ||
		return join(g.test(depth-1), op("if_goto", yes), g.test(depth-1), op("if_goto", yes),
			"const8 0", op("goto", end), yes+":", "const8 1", end+":")
	case choice == 2 && depth > 0: // &&
		second, no := g.label(), g.label()
		return join(g.test(depth-1), op("if_goto", second), op("goto", no), second+":", g.test(depth-1), op("if_goto", yes),
			no+":", "const8 0", op("goto", end), yes+":", "const8 1", end+":")
	}
	return join(g.value(depth), g.value(g.IntN(depth+1)), pick(g, "", "swap"), g.comparison(), pick(g, "", "log_not"))
}

func (g *Generator) address(depth int) string {
	base := pick(g, g.register(), g.register(), op("const64", g.pointer()), op("const64", g.pointer()))
	if depth > 0 && g.oneIn(2) {
		base = pick(g, g.value(depth-1), join(g.address(depth-1), "ref64"))
	}
	offset := op("const8", g.IntN(64))
	return join(base, pick(g, "", "", join(offset, "add"), join(offset, "sub"), join(g.constant(), "add")))
}

func (g *Generator) load(depth int) string {
	size, traced := 1<<g.IntN(4), ""
	if g.collecting {
		traced = op("trace_quick", size)
	}
	return join(g.address(depth), traced, fmt.Sprint("ref", 8*size), pick(g, "", op("ext", 8*size)))
}

// update changes a variable by its old value.
func (g *Generator) update(depth int) string {
	n := g.storage()
	return join(op("getv", n), g.value(depth), pick(g, "add", "add", "sub", "swap; add", "bit_xor"), op("setv", n))
}
