package tracepoint

import (
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"

	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/target"
)

// watch is what a tracepoint is bound to. A symbol is looked up anew for each run, since the
// next process may have it elsewhere.
type watch struct {
	symbol string
	addr   uint64
	// length is 0 for the symbol's size.
	length int
}

func (e *Experiment) monitorWatch(w io.Writer, pid int, args []string) error {
	if len(args) == 0 {
		return e.listWatches(w, pid)
	}
	if len(args) < 2 || len(args) > 3 {
		return errUsage
	}
	number, err := tracepointNumber(args[0])
	if err != nil {
		return err
	}
	if e.running() && e.defs.has(number) {
		return fmt.Errorf("tracepoint %d is part of the run that is going on; use tstop first", number)
	}
	if args[1] == "off" && len(args) == 2 {
		delete(e.watches, number)
		fmt.Fprintf(w, "Tracepoint %d fires at its own location.\n", number)
		return nil
	}
	binding, err := parseWatch(args[1:])
	if err != nil {
		return err
	}
	resolved, err := e.resolveWatch(pid, binding)
	if err != nil {
		return err
	}
	if e.watches[number] = binding; e.running() {
		e.run.watches[number] = resolved
	}
	describeWatch(w, number, resolved)
	return nil
}

func parseWatch(args []string) (w watch, err error) {
	if w.addr, err = strconv.ParseUint(args[0], 0, 64); err != nil {
		w.symbol = args[0]
		if w.symbol[0] == '&' {
			w.symbol = w.symbol[1:]
		}
	}
	if len(args) == 1 {
		if w.symbol == "" {
			return w, errors.New("an address needs a length: 1, 2, 4 or 8")
		}
		return w, nil
	}
	if w.length, err = strconv.Atoi(args[1]); err != nil || w.length == 0 {
		return w, fmt.Errorf("%q is not a length; give 1, 2, 4 or 8", args[1])
	}
	return w, nil
}

func (e *Experiment) listWatches(w io.Writer, pid int) error {
	resolved, err := e.resolveWatches(pid)
	if err != nil {
		return err
	}
	if len(resolved) == 0 {
		fmt.Fprintln(w, "No tracepoint is bound to a watch.")
	}
	for _, number := range slices.Sorted(maps.Keys(resolved)) {
		describeWatch(w, number, resolved[number])
	}
	return nil
}

func describeWatch(w io.Writer, number int, watch target.Watch) {
	fmt.Fprintf(w, "Tracepoint %d fires after each write to the %d bytes at %#x.\n", number, watch.Length, watch.Addr)
}

func (e *Experiment) resolveWatches(pid int) (map[int]target.Watch, error) {
	resolved := map[int]target.Watch{}
	for number, binding := range e.watches {
		w, err := e.resolveWatch(pid, binding)
		if err != nil {
			return nil, fmt.Errorf("tracepoint %d: %w; or unbind it with \"monitor watch %[1]d off\"", number, err)
		}
		resolved[number] = w
	}
	return resolved, nil
}

func (e *Experiment) resolveWatch(pid int, binding watch) (target.Watch, error) {
	w := target.Watch{Addr: binding.addr, Length: binding.length}
	if binding.symbol != "" {
		object, err := e.findObject(pid, binding.symbol)
		if err != nil {
			return w, err
		}
		if w.Addr = object.Addr; w.Length == 0 {
			w.Length = object.Length
		}
	}
	return w, checkWatch(w)
}

func checkWatch(w target.Watch) error {
	if !slices.Contains([]int{1, 2, 4, 8}, w.Length) {
		return fmt.Errorf("the processor cannot watch %d bytes; give a length of 1, 2, 4 or 8", w.Length)
	}
	if w.Addr%uint64(w.Length) != 0 {
		return fmt.Errorf("%#x is not a multiple of %d, as the processor requires; watch fewer bytes", w.Addr, w.Length)
	}
	return nil
}

// findObject looks a variable up as the loader would: in the program first, then in its libraries.
func (e *Experiment) findObject(pid int, name string) (target.Watch, error) {
	const remedy = `give its address, as in: eval "monitor watch N %p %d", &VARIABLE, sizeof VARIABLE`
	loaded, _ := e.target.Modules(pid)
	for _, main := range []bool{true, false} {
		found := map[target.Watch]bool{}
		for _, m := range loaded {
			if m.Main == main {
				for _, s := range objects(m.File, name) {
					found[target.Watch{Addr: m.Bias + s.Value, Length: int(s.Size)}] = true
				}
			}
		}
		if len(found) > 1 {
			return target.Watch{}, fmt.Errorf("several variables are named %q; %s", name, remedy)
		}
		for w := range found {
			return w, nil
		}
	}
	return target.Watch{}, fmt.Errorf("the server finds no symbol %q; %s", name, remedy)
}

func objects(path, name string) []elf.Symbol {
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	return slices.DeleteFunc(elfinfo.Symbols(file), func(s elf.Symbol) bool { return s.Name != name || elf.ST_TYPE(s.Info) != elf.STT_OBJECT })
}
