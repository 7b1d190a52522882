package dump

import (
	"slices"
	"strconv"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracefile"
)

// maxSites bounds the memory for tracepoints whose frames have ever new PCs.
const maxSites = 4096

// event is a frame with all that is known of it. It is valid until the next is resolved.
type event struct {
	*tracefile.Frame
	header *tracefile.Header
	site   *site
	// number is the one that tfind takes in the same file.
	number int
	values []value
	// callers starts with that of the frame's own function.
	callers []caller

	symbols  *symbols
	snapshot debuginfo.Snapshot
}

// value is a value with the name and the type that are shown beside it.
type value struct {
	debuginfo.Value
	name, typeName string
}

// caller is a return address, and the call that precedes it.
type caller struct {
	pc uint64
	*debuginfo.Scope
}

// elapsed is the time since the run's start, in nanoseconds.
func (e *event) elapsed() int64 { return e.Time - e.header.Origin }

// eachRegister yields the general registers, if they are to be shown.
func (e *event) eachRegister(yield func(name string, value uint64) bool) {
	if !e.site.registers && !e.site.unclear {
		return
	}
	for n, r := range amd64.BaseLayout().Registers[:amd64.EFLAGS+1] {
		var word [8]byte
		if copy(word[:], e.Register(n)) > 0 && !yield(r.Name, le.Uint64(word[:])) {
			return
		}
	}
}

// eachValue yields the values, and then the globals in the memory that those left unread.
func (e *event) eachValue(yield func(int, *value) bool) {
	for i, known := 0, len(e.values); ; i++ {
		if i == known {
			for m := range e.rawMemory {
				e.symbols.globals(e.header, &e.snapshot, m, e.add)
			}
		}
		if i == len(e.values) || !yield(i, &e.values[i]) {
			return
		}
	}
}

// rawMemory yields the blocks that the values may not account for. A value marks the blocks
// that it reads, so the values are to be printed first.
func (e *event) rawMemory(yield func(frames.Memory) bool) {
	for i, m := range e.Memory {
		if (e.site.unclear || !e.snapshot.Used[i]) && !yield(m) {
			return
		}
	}
}

type siteKey struct {
	tracepoint int
	pc         uint64
}

// resolver makes events of the frames of one file.
type resolver struct {
	event event
	// defined measures the header that sites and names were made from. It only ever grows.
	defined [3]int
	sites   map[siteKey]*site
	calls   map[uint64]*debuginfo.Scope
	names   map[int]string
}

func newResolver(symbols *symbols) *resolver {
	return &resolver{event: event{number: -1, symbols: symbols}}
}

func (r *resolver) resolve(h *tracefile.Header, f *tracefile.Frame) *event {
	e := &r.event
	e.Frame, e.header, e.site, e.values = f, h, r.site(h, f), e.values[:0]
	e.number++
	e.snapshot.Reset(f)
	for i := range e.site.items {
		item := &e.site.items[i]
		e.values = append(e.values, value{item.Evaluate(&e.snapshot), item.Name, item.typeName})
	}
	for _, v := range f.Variables {
		name := r.names[v.Number]
		if name == "" {
			name = "$" + strconv.Itoa(v.Number)
		}
		e.add(name, e.snapshot.StateVariable(v.Number))
	}
	if e.callers = e.callers[:0]; e.site.backtrace {
		r.unwind(e)
	}
	return e
}

func (r *resolver) unwind(e *event) {
	for u, scope := e.snapshot.Unwinder(), e.site.Scope; ; {
		pc, ok := u.Step(scope)
		if !ok {
			return
		}
		if scope = r.calls[pc]; scope == nil {
			scope = e.symbols.scope(e.header, pc-1, debuginfo.Spot{})
			r.calls[pc] = scope
		}
		e.callers = append(e.callers, caller{pc, scope})
	}
}

func (e *event) add(name string, v debuginfo.Value) {
	if !slices.ContainsFunc(e.values, func(v value) bool { return v.name == name }) {
		e.values = append(e.values, value{v, name, v.Type.Name()})
	}
}

func (r *resolver) site(h *tracefile.Header, f *tracefile.Frame) *site {
	defined := [3]int{len(h.Locations), len(h.Modules), len(h.Variables)}
	if r.sites == nil || defined != r.defined || len(r.sites)+len(r.calls) > maxSites {
		r.defined, r.names = defined, map[int]string{}
		r.sites, r.calls = map[siteKey]*site{}, map[uint64]*debuginfo.Scope{}
		for _, v := range h.Variables {
			r.names[v.Number] = "$" + v.Name
		}
	}
	key := siteKey{f.Tracepoint, f.PC}
	s := r.sites[key]
	if s == nil {
		s = newSite(h, r.event.symbols, f.Tracepoint, f.PC)
		r.sites[key] = s
	}
	return s
}
