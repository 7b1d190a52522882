package dump

import (
	"regexp"
	"slices"

	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/internal/tracefile"
)

// function stands for a function that has a return probe: it is the first such tracepoint's number.
type function int

// pairing says which tracepoints begin and end the calls of which function.
type pairing struct {
	// locations is the number that the header had.
	locations          int
	functions          map[int]function
	entries, returning map[int]bool
}

var (
	returnValue = regexp.MustCompile(`\$kret\b`)
	// atEntry matches "f", "*f" and "file.c:f", but not "*f+4".
	atEntry = regexp.MustCompile(`^[^+]*[\w')]$`)
)

// newPairing pairs the tracepoints that share an address, or that name the same function.
// A function has one entry, so that a second tracepoint there does not open a slice of its own.
func newPairing(h *tracefile.Header) *pairing {
	p := &pairing{len(h.Locations), map[int]function{}, map[int]bool{}, map[int]bool{}}
	byAddr, byName := map[uint64]function{}, map[string]function{}
	nameOf := func(l tracedef.Location) string {
		if at := parseActions(l.Sources).at; atEntry.MatchString(at) {
			return debuginfo.ParseSpot(at).Function
		}
		return ""
	}
	for _, l := range h.Locations {
		if !slices.ContainsFunc(l.Sources, func(s tracedef.Source) bool { return s.Kind != "at" && returnValue.MatchString(s.Text) }) {
			continue
		}
		if !p.returning[l.Number] {
			p.returning[l.Number], p.functions[l.Number] = true, function(l.Number)
		}
		if byAddr[l.Addr] == 0 {
			byAddr[l.Addr] = p.functions[l.Number]
		}
		if name := nameOf(l); name != "" && byName[name] == 0 {
			byName[name] = p.functions[l.Number]
		}
	}
	entered := map[function]bool{}
	for _, l := range h.Locations {
		f := byAddr[l.Addr]
		if f == 0 {
			f = byName[nameOf(l)]
		}
		if f != 0 && !p.returning[l.Number] && !entered[f] {
			p.functions[l.Number], p.entries[l.Number], entered[f] = f, true, true
		}
	}
	return p
}
