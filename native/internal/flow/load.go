package flow

import (
	"cmp"
	"io"
	"slices"
)

// An analysis holds what is needed only while an Image is built.
type analysis struct {
	*Image
	m      *module
	text   span   // the range of every bitmap
	areas  []span // see module.codeAreas
	frames frames
	relocs relocations

	// Addresses by how they are referred to. Image.entry holds the ones that
	// control is sure to reach; these join it only where an instruction starts.
	called    bitmap // a call's target, or a symbol that is not a cold part
	addressed bitmap // computed by a RIP-relative lea
	mentioned bitmap // a constant, a pointer in data, or named by doubtful code

	bodies    []span     // the functions, sorted once all are found
	coldNames []uint64   // where symbols named like foo.cold start
	data      []span     // bytes in the text that are data
	edges     []edge     // jumps between functions
	padding   []padRun   // padding that nothing falls into
	switchers []switcher // functions with indirect jumps
	scratch   references
}

// Load analyses the x86-64 executable or shared object that r reads. Tables
// that are missing or malformed only make less of the code Known.
func Load(r io.ReaderAt) (*Image, error) {
	m, err := openModule(r)
	if err != nil {
		return nil, err
	}
	text, err := m.loadCode()
	if err != nil {
		return nil, err
	}
	a := &analysis{
		Image: &Image{
			base:  text.start,
			known: newBitmap(text), boundary: newBitmap(text), entry: newBitmap(text), dead: newBitmap(text),
		},
		m: m, text: text, areas: m.codeAreas(), frames: readFrames(m), relocs: readRelocations(m),
		called: newBitmap(text), addressed: newBitmap(text), mentioned: newBitmap(text),
	}
	a.findFunctions()
	a.findEntries()
	a.markDead()
	a.linkColdParts()
	a.findRestartable()
	return a.Image, nil
}

// findFunctions decodes all the code and fills in the function table.
func (a *analysis) findFunctions() {
	described := append(a.readSymbols(), a.frames.spans()...)
	described = append(described, a.goFunctions()...)
	described = slices.DeleteFunc(described, func(s span) bool { return len(a.m.code(s)) == 0 })
	for _, s := range described {
		a.entry.set(s.start)
	}
	if a.m.Entry != 0 {
		a.called.set(a.m.Entry)
	}
	for _, s := range mergeOverlaps(described) {
		a.sweep(s)
	}

	for _, s := range a.guessFunctions() {
		a.sweep(s)
	}
	slices.SortFunc(a.bodies, func(x, y span) int { return cmp.Compare(x.start, y.start) })
	a.functions = make([]extent, len(a.bodies))
	for i, s := range a.bodies {
		a.functions[i] = extent{uint32(s.start - a.base), uint32(s.end - a.base)}
	}
	a.sweepGaps()
}

// findEntries adds the entries that no direct branch names, and gives up on
// functions that references show to have been misread.
func (a *analysis) findEntries() {
	a.markLandingPads()
	a.markJumpTables()
	for _, target := range a.relocs.pointers(a.m) {
		a.mentioned.set(target)
	}

	for addr := range a.entry.without(&a.boundary) {
		if a.Known(addr) && !a.splitInstruction(addr) {
			a.distrust(span{addr, addr + 1})
		}
	}
	for addr := range a.addressed.without(&a.boundary) {
		a.distrust(span{addr, addr + 1})
	}
	for _, s := range a.data {
		a.distrust(s)
	}

	a.entry.addCommon(&a.called, &a.boundary)
	a.entry.addCommon(&a.addressed, &a.boundary)
	a.entry.addCommon(&a.mentioned, &a.boundary)
}

// distrust forgets every function, with its padding, that shares a byte with s.
func (a *analysis) distrust(s span) {
	for addr := a.known.next(s); addr < s.end; addr = a.known.next(span{addr + 1, s.end}) {
		i, inside := a.functionIndex(addr)
		whole := a.text
		if inside {
			whole.start = a.bodies[i].start
			i++
		} else {
			whole.start = a.bodies[i-1].end // Known padding follows a function.
		}
		if i < len(a.bodies) {
			whole.end = a.bodies[i].start
		}
		a.known.fill(whole, false)
		a.boundary.fill(whole, false)
	}
}
