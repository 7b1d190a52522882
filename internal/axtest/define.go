package axtest

import (
	"fmt"
	"math/big"
	"regexp"
	"slices"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/tracedef"
)

func binding(name string, kind ir.VariableKind, slot int) agentexpr.Binding {
	return agentexpr.Binding{Name: name, Variable: ir.Variable{Kind: kind, Slot: slot}}
}

// named has the variables of Define, by number.
var named = []agentexpr.Binding{
	binding("n", ir.Global, 0), binding("m", ir.Global, 1), binding("t_n", ir.PerThread, 0), binding("t_m", ir.PerThread, 1),
	binding("p_n", ir.PerCPU, 0), binding("agg", ir.Aggregation, 0), binding("group_by", ir.GroupBy, 0),
	binding("clock", ir.Clock, 0), binding("trace_timestamp", ir.Timestamp, 0), binding("rdtsc", ir.Cycles, 0),
	binding("cpu_id", ir.CPU, 0), binding("watch_val", ir.WatchValue, 0), binding("enable", ir.Enable, 0),
	binding("disable", ir.Disable, 0), binding("stop_after", ir.Countdown, 0), binding("bt", ir.Stack, 0),
	binding("marker_arg0", ir.MarkerArg, 0),
}

var variableName = regexp.MustCompile(`\$\w+`)

// Define makes a definition from texts for Assemble, to each of which it adds "end".
// The condition may be empty. A variable can be given by name, as in "getv $n".
func Define(condition string, actions ...string) agentexpr.Definition {
	assemble := func(text string) []byte {
		return Assemble(variableName.ReplaceAllStringFunc(text, func(name string) string {
			return fmt.Sprint(slices.IndexFunc(named, func(b agentexpr.Binding) bool { return b.Name == name[1:] }))
		}) + "; end")
	}
	d := agentexpr.Definition{Variables: map[int]agentexpr.Binding{}}
	for n, b := range named {
		d.Variables[n] = b
	}
	if condition != "" {
		d.Condition = assemble(condition)
	}
	for _, action := range actions {
		d.Actions = append(d.Actions, tracedef.Action{Kind: tracedef.Expression, Code: assemble(action)})
	}
	return d
}

// Registers is the action that collects registers.
func Registers(numbers ...int) tracedef.Action {
	mask := new(big.Int)
	for _, n := range numbers {
		mask.SetBit(mask, n, 1)
	}
	return tracedef.Action{Kind: tracedef.Registers, Mask: mask}
}
