package dump

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strconv"

	"github.com/tpserver/tpserver/internal/tracefile"
)

// maxWaiting bounds the bytes of the entries that wait for their returns.
const maxWaiting = 8 << 20

// perfettoFormat writes the JSON of the Trace Event Format, with one track for each thread.
//
// An entry is held back until its return makes a slice of it. One that never gets a return,
// as after a longjmp, becomes an instant like any other frame, and so claims no duration.
type perfettoFormat struct {
	warn func(format string, args ...any)
	// separator goes before the next event.
	separator string
	header    *tracefile.Header
	pairs     *pairing
	stacks    map[int][]entry
	waiting   int
	// idle has the CPUs whose idle task has been named.
	idle map[uint16]bool
	// steps stands for the time in a file that has none.
	steps int64
}

// entry is a frame that waits for the return of its function.
type entry struct {
	function function
	time     int64
	// start is the event up to the end of its arguments.
	start []byte
}

func newPerfettoFormat(warn func(string, ...any)) *perfettoFormat {
	const opening = `{"displayTimeUnit":"ns","traceEvents":[` + "\n"
	return &perfettoFormat{warn: warn, separator: opening, stacks: map[int][]entry{}, idle: map[uint16]bool{}}
}

func (p *perfettoFormat) file(dst []byte, h *tracefile.Header) []byte {
	if p.header != nil && (!h.SameRun(p.header) || h.Part != p.header.Part+1) {
		dst = p.appendThreads(p.abandonAll(dst), p.header)
	}
	p.header, p.pairs = h, nil
	name := "trace"
	for _, m := range h.Modules {
		if m.Main {
			name = path.Base(m.Path)
		}
	}
	return p.appendName(dst, "process_name", h, processID(h), name)
}

// processID is 1 for the kernel and where it is unknown, as Perfetto keeps 0 for the idle task.
func processID(h *tracefile.Header) int { return cmp.Or(h.PID, 1) }

// idleTracks is above every thread's id. The kernel's idle tasks, one for each CPU, all have 0.
const idleTracks = 1 << 23

func track(e *event) int { return cmp.Or(e.TID, idleTracks+e.CPU) }

func (p *perfettoFormat) end(dst []byte, h *tracefile.Header) []byte {
	if h.Dropped > 0 && p.pairs != nil && len(p.pairs.returning) > 0 {
		p.warn("a slice that spans dropped frames may join the entry and the return of different calls")
	}
	return append(p.appendThreads(p.abandonAll(dst), h), "\n]}\n"...)
}

func (p *perfettoFormat) appendThreads(dst []byte, h *tracefile.Header) []byte {
	for _, t := range h.Threads {
		if t.Name != "" && h.PID != 0 {
			dst = p.appendName(dst, "thread_name", h, t.ID.TID, t.Name)
		}
	}
	return dst
}

func (p *perfettoFormat) appendName(dst []byte, kind string, h *tracefile.Header, tid int, name string) []byte {
	dst = appendJSONString(append(p.begin(dst), `{"ph":"M","name":`...), kind)
	dst = appendNumber(appendNumber(dst, `,"pid":`, processID(h)), `,"tid":`, tid)
	return append(appendJSONString(append(dst, `,"args":{"name":`...), name), "}}"...)
}

func (p *perfettoFormat) begin(dst []byte) []byte {
	dst, p.separator = append(dst, p.separator...), ",\n"
	return dst
}

func (p *perfettoFormat) frame(dst []byte, e *event) []byte {
	if p.header = e.header; p.pairs == nil || p.pairs.locations != len(e.header.Locations) {
		p.pairs = newPairing(e.header)
	}
	if e.Dropped > 0 || p.waiting > maxWaiting {
		dst = p.abandonAll(dst)
	}
	if e.Stamped && e.TID == 0 && !p.idle[uint16(e.CPU)] {
		p.idle[uint16(e.CPU)] = true
		dst = p.appendName(dst, "thread_name", e.header, track(e), "swapper/"+strconv.Itoa(e.CPU))
	}
	function, stack := p.pairs.functions[e.Tracepoint], p.stacks[track(e)]
	if e.Return {
		for i, called := range slices.Backward(stack) {
			if called.function == function {
				return p.appendSlice(p.abandon(dst, track(e), i+1), e)
			}
		}
	} else if e.Stamped && !e.site.step && p.pairs.entries[e.Tracepoint] {
		start := slices.Clone(p.appendStart(dst[len(dst):], e))
		p.stacks[track(e)], p.waiting = append(stack, entry{function, e.elapsed(), start}), p.waiting+len(start)
		return dst
	}
	return append(p.appendStart(p.begin(dst), e), instantEnd...)
}

const instantEnd = `},"ph":"i","s":"t"}`

func (p *perfettoFormat) appendStart(dst []byte, e *event) []byte {
	name := cmp.Or(e.site.Function, e.site.at)
	if name == "" {
		name = "tracepoint " + strconv.Itoa(e.Tracepoint)
	}
	time, tid := e.elapsed(), track(e)
	if !e.Stamped {
		if p.steps++; p.steps == 1 {
			p.warn("the file has no times or threads, so its frames are shown a microsecond apart")
		}
		time, tid = p.steps*1000, processID(e.header)
	}
	dst = appendFixed(append(appendJSONString(append(dst, `{"name":`...), name), `,"ts":`...), time, 1e3)
	dst = appendNumber(appendNumber(dst, `,"pid":`, processID(e.header)), `,"tid":`, tid)
	return appendArguments(append(dst, `,"args":{`...), e)
}

func appendArguments(dst []byte, e *event) []byte {
	dst = appendIdentity(dst, e)
	if e.Stamped {
		dst = appendNumber(dst, `,"cpu":`, e.CPU)
	}
	return appendContents(appendPlace(dst, e), e)
}

// appendSlice joins a return to the last entry of its thread.
func (p *perfettoFormat) appendSlice(dst []byte, e *event) []byte {
	called := p.cut(track(e), len(p.stacks[track(e)])-1)[0]
	dst = appendArguments(append(append(p.begin(dst), called.start...), `,"return":{`...), e)
	return append(appendFixed(append(dst, `}},"ph":"X","dur":`...), max(e.elapsed()-called.time, 0), 1e3), '}')
}

// cut takes a thread's entries from that depth on.
func (p *perfettoFormat) cut(tid, depth int) []entry {
	stack := p.stacks[tid]
	if p.stacks[tid] = stack[:depth]; depth == 0 {
		delete(p.stacks, tid)
	}
	for _, called := range stack[depth:] {
		p.waiting -= len(called.start)
	}
	return stack[depth:]
}

func (p *perfettoFormat) abandon(dst []byte, tid, depth int) []byte {
	for _, called := range p.cut(tid, depth) {
		dst = append(append(p.begin(dst), called.start...), instantEnd...)
	}
	return dst
}

func (p *perfettoFormat) abandonAll(dst []byte) []byte {
	for _, tid := range slices.Sorted(maps.Keys(p.stacks)) {
		dst = p.abandon(dst, tid, 0)
	}
	return dst
}
