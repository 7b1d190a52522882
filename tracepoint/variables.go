package tracepoint

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/tracedef"
)

type special struct {
	name string
	ir.Variable
}

// markerArgs is the most arguments that a USDT marker or a kernel event has.
const markerArgs = 12

// specials lists the variables that have a meaning by their whole name.
var specials = func() []special {
	var list []special
	add := func(name string, kind ir.VariableKind, slot int) {
		list = append(list, special{name, ir.Variable{Kind: kind, Slot: slot}})
	}
	add("trace_timestamp", ir.Timestamp, 0)
	add("clock", ir.Clock, 0)
	add("rdtsc", ir.Cycles, 0)
	add("cpu_id", ir.CPU, 0)
	add("current_task_pid", ir.PID, 0)
	add("tid", ir.TID, 0)
	add("current_task", ir.Task, 0)
	add("kret", ir.Return, 0)
	add("bt", ir.Stack, 0)
	add("group_by", ir.GroupBy, 0)
	add("enable", ir.Enable, 0)
	add("disable", ir.Disable, 0)
	add("stop_after", ir.Countdown, 0)
	add("watch_val", ir.WatchValue, 0)
	add("watch_prev_val", ir.WatchPrevious, 0)
	for n := range markerArgs {
		add("marker_arg"+strconv.Itoa(n), ir.MarkerArg, n)
	}
	return list
}()

// family is the variables whose names start alike.
type family struct {
	prefix, plural string
	kind           ir.VariableKind
	limit          int
	startsAtZero   bool
}

// families ends with the one that takes any name.
var families = []family{
	{"t_", "per-thread variables", ir.PerThread, frames.MaxThreadVariables, true},
	{"p_", "per-CPU variables", ir.PerCPU, frames.MaxCPUVariables, false},
	{"agg_", "aggregations", ir.Aggregation, frames.MaxAggregations, true},
	{"", "global trace state variables", ir.Global, frames.MaxVariables, false},
}

const (
	maxVariables    = 2 * frames.MaxVariables
	maxVariableName = 256
	// maxVariableNumber is what an operand of the bytecode can hold.
	maxVariableNumber = 1<<16 - 1
)

// DefineVariable declares a trace state variable for the next run.
func (e *Experiment) DefineVariable(v tracedef.Variable) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.running() {
		return fmt.Errorf("$%s cannot be declared during a run; use tstop first", v.Name)
	}
	return e.defs.declare(v)
}

func (d *definitions) declare(v tracedef.Variable) error {
	i := slices.IndexFunc(d.variables, func(old tracedef.Variable) bool { return old.Number == v.Number })
	switch {
	case len(v.Name) > maxVariableName:
		return fmt.Errorf("a trace state variable's name may have at most %d characters", maxVariableName)
	case v.Number < 0 || v.Number > maxVariableNumber:
		return fmt.Errorf("$%s has number %d, above the limit of %d; restart GDB to number variables afresh",
			v.Name, v.Number, maxVariableNumber)
	case i >= 0 && d.variables[i].Name != v.Name:
		// GDB does this after it has taken over variables whose numbers have gaps.
		return fmt.Errorf("GDB gave $%s the same number as $%s; use \"delete tvariable $%[1]s\" and declare it again",
			v.Name, d.variables[i].Name)
	case i >= 0:
		d.variables[i] = v
	case len(d.variables) == maxVariables:
		return fmt.Errorf("at most %d trace state variables can be declared; delete some", maxVariables)
	default:
		d.variables = append(d.variables, v)
	}
	return nil
}

// Variables returns the variables that go with Locations, and the predefined ones.
func (e *Experiment) Variables() []tracedef.Variable {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.shown().withPredefined()
}

// withPredefined gives each missing special variable the lowest free number. GDB numbers the
// next variable that the user declares by counting, so gaps would make two collide.
func (d *definitions) withPredefined() []tracedef.Variable {
	list := slices.Clone(d.variables)
	names, numbers := map[string]bool{}, map[int]bool{}
	for _, v := range list {
		names[v.Name], numbers[v.Number] = true, true
	}
	next := 1
	// GDB asks for each variable's value whenever it lists them. Twelve more would slow
	// that enough to lose a race in its own gdb.trace/mi-tsv-changed.exp about half of the time.
	for _, s := range specials[:len(specials)-markerArgs] {
		for numbers[next] {
			next++
		}
		if !names[s.name] {
			list = append(list, tracedef.Variable{Number: next, Name: s.name, Builtin: true})
			next++
		}
	}
	return list
}

// bindings says what each variable's number stands for.
type bindings map[int]agentexpr.Binding

func bind(variables []tracedef.Variable) (bindings, error) {
	bound, used := bindings{}, map[ir.VariableKind]int{}
	for _, v := range variables {
		b := agentexpr.Binding{Name: v.Name, Initial: v.Initial}
		if i := slices.IndexFunc(specials, func(s special) bool { return s.name == v.Name }); i >= 0 {
			b.Variable = specials[i].Variable
			bound[v.Number] = b
			continue
		}
		f := families[slices.IndexFunc(families, func(f family) bool { return strings.HasPrefix(v.Name, f.prefix) })]
		if used[f.kind] == f.limit {
			return nil, fmt.Errorf("a run may have at most %d %s; remove some with \"delete tvariable\"", f.limit, f.plural)
		}
		if f.startsAtZero && v.Initial != 0 {
			return nil, fmt.Errorf("$%s cannot start at %d, because %s start at zero; use \"tvariable $%[1]s = 0\"",
				v.Name, v.Initial, f.plural)
		}
		b.Variable = ir.Variable{Kind: f.kind, Slot: used[f.kind]}
		used[f.kind]++
		bound[v.Number] = b
	}
	return bound, nil
}

// ofKind lists the variables of one kind by slot.
func (b bindings) ofKind(kind ir.VariableKind) []agentexpr.Binding {
	var list []agentexpr.Binding
	for _, v := range b {
		if v.Kind == kind {
			list = append(list, v)
		}
	}
	slices.SortFunc(list, func(x, y agentexpr.Binding) int { return x.Slot - y.Slot })
	return list
}

// cells returns where a variable is in the buffer: once if it is global, and for each CPU if it is per-CPU.
func cells(buffer *frames.Buffer, v ir.Variable) (offsets []int) {
	if v.Kind == ir.Global {
		return []int{frames.VariableOffset(v.Slot)}
	}
	for cpu := 0; v.Kind == ir.PerCPU && cpu < buffer.CPUs; cpu++ {
		offsets = append(offsets, frames.CPUVariableOffset(v.Slot)+cpu*frames.CPUStride)
	}
	return offsets
}

// Value returns a variable's value in the selected frame. With none selected it is the
// value now, or when the run ended. Only global variables and the clocks have one then.
func (e *Experiment) Value(number int) (value int64, known bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := e.run
	if r == nil {
		return 0, false
	}
	if r.selected != nil {
		for _, v := range r.selected.Variables {
			if v.Number == number {
				return v.Value, true
			}
		}
		return 0, false
	}
	v, declared := r.bindings[number]
	switch {
	case !declared:
	case v.Kind == ir.Global:
		return int64(r.buffer.Word(frames.VariableOffset(v.Slot)).Load()), true
	case v.Kind == ir.Timestamp:
		return time.Now().UnixMicro(), true
	case v.Kind == ir.Clock:
		return monotonic(), true
	}
	return 0, false
}

func monotonic() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // fails only for a bad clock or pointer
	return now.Nano()
}
