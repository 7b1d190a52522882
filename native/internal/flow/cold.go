package flow

import (
	"cmp"
	"slices"
)

// An edge passes control from one function to another without a call.
type edge struct {
	from, to uint64
	kind     edgeKind
}

type edgeKind uint8

const (
	jumpEdge        edgeKind = iota
	conditionalEdge          // rarely a tail call
	internalEdge             // a case or a landing pad, so never a tail call
	trailingEdge             // a case, unless the table has already ended
)

// A coldPart says that one function is a part of another that the compiler
// moved out of line. Both are indexes of Image.functions.
type coldPart struct{ owner, part int32 }

// linkColdParts decides which functions are cold parts of which.
//
// Without a name to go by, a cold part is code that is never called, that only
// one function jumps to, and that shows some sign of not being a tail call's
// target. A part that shows none behaves exactly like such a target.
func (a *analysis) linkColdParts() {
	signs := map[coldPart]bool{}    // every pair with an edge from owner to part
	reenters := map[coldPart]bool{} // pairs whose part jumps into the owner's middle
	sources := map[int32]int{}
	slices.Sort(a.coldNames)
	named := func(part int32) bool {
		_, found := slices.BinarySearch(a.coldNames, a.bodies[part].start)
		return found
	}

	for _, e := range a.edges {
		to, ok := a.functionIndex(e.to)
		start := a.bodies[min(to, len(a.bodies)-1)].start
		if !ok || e.to == start && a.called.has(start) {
			continue
		}
		from, ok := a.functionIndex(e.from)
		if !ok || from == to {
			continue
		}
		pair := coldPart{int32(from), int32(to)}
		if e.to != start {
			reenters[coldPart{pair.part, pair.owner}] = true
		}
		if a.called.has(start) {
			continue
		}
		sign, seen := signs[pair]
		if !seen {
			sources[pair.part]++
		}
		signs[pair] = sign || named(pair.part) || a.looksInternal(e, start)
	}

	linked := func(pair coldPart) bool {
		sign, ok := signs[pair]
		return ok && (named(pair.part) || sources[pair.part] == 1 && (sign || reenters[pair]))
	}
	for pair := range signs {
		// If each looks like a part of the other, linkers put cold code first.
		mutual := linked(coldPart{pair.part, pair.owner})
		if linked(pair) && !named(pair.owner) && (!mutual || named(pair.part) || pair.part < pair.owner) {
			a.coldParts = append(a.coldParts, pair)
		}
	}
	slices.SortFunc(a.coldParts, func(x, y coldPart) int {
		return cmp.Or(cmp.Compare(x.owner, y.owner), cmp.Compare(x.part, y.part))
	})
}

// looksInternal reports whether e, which leads into the uncalled function at
// start, is unlike a tail call.
func (a *analysis) looksInternal(e edge, start uint64) bool {
	pointedTo := a.addressed.has(start) || a.mentioned.has(start)
	switch {
	case e.kind == internalEdge:
		return true
	case e.kind == trailingEdge:
		return e.to != start || a.frames.hasFrame(e.to)
	case !pointedTo && (e.kind == conditionalEdge || e.to != start):
		return true
	}
	return a.frames.hasFrame(e.from)
}

// owner returns the function of which this one is a cold part, or itself.
func (im *Image) owner(function int) int {
	for _, c := range im.coldParts {
		if int(c.part) == function {
			return int(c.owner)
		}
	}
	return function
}

// withColdParts adds a function and its cold parts to members, each only once.
func (im *Image) withColdParts(members []int, function int) []int {
	if slices.Contains(members, function) {
		return members
	}
	members = append(members, function)
	for _, c := range im.coldParts {
		if int(c.owner) == function {
			members = im.withColdParts(members, int(c.part))
		}
	}
	return members
}
