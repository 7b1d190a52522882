package tracepoint

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/target"
)

var (
	errUsage = errors.New("wrong arguments")
	errNoRun = errors.New("no trace has been run; GDB sends its tracepoints only at tstart, so use that first")
)

// Command is a monitor command.
type Command struct {
	// Args names the arguments, and Help says in one line what the command does.
	Name, Args, Help string
	// Run is given GDB's current process and the rest of the command's line.
	Run func(pid int, args string) (output string, err error)
}

// Commands lists the monitor commands for tracing.
func (e *Experiment) Commands() []Command {
	command := func(name, args, help string, run func(w io.Writer, pid int, args string) error) Command {
		return Command{name, args, help, func(pid int, given string) (string, error) {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.running()
			var out strings.Builder
			err := errUsage
			if given = strings.TrimSpace(given); given == "" || args != "" {
				err = run(&out, pid, given)
			}
			if errors.Is(err, errUsage) {
				err = errors.New(strings.TrimSpace("usage: monitor " + name + " " + args))
			}
			return out.String(), err
		}}
	}
	ofRun := func(show func(r *run, w io.Writer, args string) error) func(io.Writer, int, string) error {
		return func(w io.Writer, _ int, args string) error {
			if e.run == nil {
				return errNoRun
			}
			return show(e.run, w, args)
		}
	}
	return []Command{
		command("probes", "", "Show how each probe is planted, its counts, and what became of the frames", ofRun((*run).showProbes)),
		command("disassemble", "N", "Show the code generated for tracepoint N", ofRun((*run).showCode)),
		command("frame", "", "Show the selected frame's time, thread and CPU", ofRun((*run).showFrame)),
		command("agg", "[NAME]", "Show the $agg_ aggregations, with histograms", ofRun((*run).showAggregations)),
		command("variables", "", "Show the global variables, and each CPU's value of the $p_ ones", ofRun((*run).showVariables)),
		command("watch", "[N SYMBOL | N ADDRESS LENGTH | N off]", "Make tracepoint N fire after each write to a variable",
			func(w io.Writer, pid int, args string) error { return e.monitorWatch(w, pid, strings.Fields(args)) }),
		command("save-plan", "FILE", "Store the tracepoints on the server's machine, for tpserver record", e.savePlan),
	}
}

func tracepointNumber(word string) (int, error) {
	if word == "" {
		return 0, errUsage
	}
	n, err := strconv.Atoi(word)
	if err != nil || n < 1 || n > frames.MaxTracepoint {
		return 0, fmt.Errorf("%q is not a tracepoint's number; see \"info tracepoints\"", word)
	}
	return n, nil
}

// table writes tab-separated rows as aligned columns.
func table(w io.Writer, rows []string) {
	var aligned strings.Builder
	columns := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, strings.Join(rows, "\n"))
	_ = columns.Flush() // a Builder takes everything
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

func (r *run) showProbes(w io.Writer, _ string) error {
	rows := []string{"Num\tAddress\tKind\tHits\tFaults\tDrops\tStrays\tDetail"}
	probes := slices.Clone(r.probes)
	slices.SortStableFunc(probes, func(a, b *probe) int { return a.Policy.Tracepoint - b.Policy.Tracepoint })
	for _, p := range probes {
		state := r.state(p)
		rows = append(rows, fmt.Sprintf("%d\t%#x\t%s\t%d\t%d\t%d\t%d\t%s", p.Policy.Tracepoint, p.address(), state.Kind,
			r.buffer.Count(p.Policy.Source, frames.Hits), r.count(p, frames.Faults), r.count(p, frames.Drops), state.Strays, state.Detail))
	}
	table(w, rows)
	fmt.Fprintf(w, "Frames: %v.\n", r.tally())
	return nil
}

// address is what the probe acts on: the memory watched, or else the instruction.
func (p *probe) address() uint64 {
	switch {
	case p.Watch != nil:
		return p.Watch.Addr
	case p.PC != 0:
		return p.PC
	}
	return p.Addr
}

func (r *run) state(p *probe) target.ProbeState {
	if !p.planted {
		return target.ProbeState{Kind: "off", Detail: "disabled or redefined"}
	}
	state := r.live.State(p.Probe)
	var notes []string
	if p.Return {
		notes = append(notes, "on return")
	}
	if p.Marker != nil {
		notes = append(notes, "marker "+p.Marker.Name)
	}
	if !r.buffer.On(p.Policy.Tracepoint) && state.Kind != "off" {
		notes = append(notes, "disabled")
	}
	if state.Detail != "" {
		notes = slices.Insert(notes, 0, state.Detail)
	}
	state.Detail = strings.Join(notes, "; ")
	return state
}

func (r *run) showCode(w io.Writer, args string) error {
	number, err := tracepointNumber(args)
	if err != nil {
		return err
	}
	shown := false
	for _, p := range r.probes {
		if p.Policy.Tracepoint != number || !p.planted {
			continue
		}
		code, err := r.live.Disassemble(p.Probe)
		if err != nil {
			return fmt.Errorf("tracepoint %d: %w", number, err)
		}
		fmt.Fprintf(w, "Tracepoint %d at %#x:\n%s\n", number, p.address(), strings.TrimRight(code, "\n"))
		shown = true
	}
	if !shown {
		return fmt.Errorf("the last run has no probe for tracepoint %d; see \"monitor probes\"", number)
	}
	return nil
}

func (r *run) showFrame(w io.Writer, _ string) error {
	f := r.selected
	if f == nil {
		return errors.New("no frame is selected; use tfind first")
	}
	since := time.Duration(f.Time - r.startClock)
	event := ""
	if f.Return {
		event = " on return"
	}
	fmt.Fprintf(w, "Frame %d, tracepoint %d%s, pc %#x\n", f.Number, f.Tracepoint, event, f.PC())
	fmt.Fprintf(w, "Time %d ns (%s, %v after tstart)\n", f.Time, r.started.Add(since).UTC().Format(time.RFC3339Nano), since)
	fmt.Fprintf(w, "Thread %d\nCPU %d\n", f.TID, f.CPU)
	return nil
}

// showVariables is the one way to see a per-CPU variable, for which GDB has room for one value only.
func (r *run) showVariables(w io.Writer, _ string) error {
	globals, perCPU := r.bindings.ofKind(ir.Global), r.bindings.ofKind(ir.PerCPU)
	if len(globals)+len(perCPU) == 0 {
		return errors.New("the last run has no global or per-CPU variable; declare one with tvariable before tstart")
	}
	for _, v := range slices.Concat(globals, perCPU) {
		var total int64
		var parts []string
		for cpu, offset := range cells(r.buffer, v.Variable) {
			// The buffer has room for CPUs that do not exist, so untouched ones are left out.
			value := int64(r.buffer.Word(offset).Load())
			if v.Kind == ir.Global || value != v.Initial {
				total, parts = total+value, append(parts, fmt.Sprintf("%d on CPU %d", value, cpu))
			}
		}
		switch {
		case v.Kind == ir.Global:
			fmt.Fprintf(w, "$%s = %d\n", v.Name, total)
		case len(parts) == 0:
			fmt.Fprintf(w, "$%s = %d on every CPU\n", v.Name, v.Initial)
		case v.Initial == 0:
			fmt.Fprintf(w, "$%s = %s; sum %d\n", v.Name, strings.Join(parts, ", "), total)
		default:
			fmt.Fprintf(w, "$%s = %s, %d on any other\n", v.Name, strings.Join(parts, ", "), v.Initial)
		}
	}
	return nil
}
