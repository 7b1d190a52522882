package dump

import (
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/dump/debuginfo"
	"github.com/tpserver/tpserver/internal/tracefile"
)

// site is what all frames of one tracepoint at one PC have in common.
type site struct {
	*debuginfo.Scope
	// at is the location that the user typed.
	at string
	// step says that the frames come from while-stepping.
	step  bool
	items []item
	// registers says that the user asked for them all.
	registers bool
	// backtrace says that the frames hold a stack that can be unwound.
	backtrace bool
	// unclear says that the items may not account for all that a frame holds.
	unclear bool
}

// item is something that was collected.
type item struct {
	debuginfo.Expression
	typeName string
}

func newSite(h *tracefile.Header, symbols *symbols, tracepoint int, pc uint64) *site {
	var typed actions
	var stepping, atLocation bool
	for _, l := range h.Locations {
		if l.Number != tracepoint {
			continue
		}
		// GDB gives each location the same text, but may save it for only one.
		if len(l.Sources) > 0 {
			typed = parseActions(l.Sources)
		}
		stepping, atLocation = stepping || l.StepCount > 0, atLocation || l.Addr == pc
	}
	s := &site{Scope: symbols.scope(h, pc, debuginfo.ParseSpot(typed.at)), at: typed.at, step: stepping && !atLocation && pc != 0}
	s.StateVariables = map[string]int{}
	for _, v := range h.Variables {
		s.StateVariables["$"+v.Name] = v.Number
	}
	texts := typed.hit
	if s.step {
		texts = typed.step
	}
	s.unclear = len(texts) == 0
	for _, text := range texts {
		s.collect(text)
	}
	return s
}

// collect knows GDB's special items by their first letters, as GDB does.
func (s *site) collect(text string) {
	var found []debuginfo.Expression
	understood := true
	switch lower := strings.ToLower(text); {
	case strings.HasPrefix(lower, "$reg"):
		s.registers = true
	case strings.HasPrefix(lower, "$arg"):
		found, understood = s.Arguments(), s.Line != 0
	case strings.HasPrefix(lower, "$loc"):
		found, understood = s.Locals(), s.Line != 0
	case lower == "$_sdata":
	case text == "$bt" || lower == "$_ret":
		s.backtrace, understood = s.CanUnwind(), s.CanUnwind()
	default:
		found, understood = s.Compile(text)
	}
	s.unclear = s.unclear || !understood
	for _, e := range found {
		if !s.has(e.Name) {
			s.items = append(s.items, item{e, e.Type.Name()})
		}
	}
}

func (s *site) has(name string) bool {
	return slices.ContainsFunc(s.items, func(i item) bool { return i.Name == name })
}
