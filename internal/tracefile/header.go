package tracefile

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/tracedef"
)

const (
	notePrefix = "tdesc <!-- tpserver "
	noteSuffix = " -->"
	// blank is a line that GDB passes over in silence. Spaces may lengthen it.
	blank = "tdesc \n"
	page  = 4096
)

// place identifies a location.
type place struct {
	tracepoint int
	addr       uint64
}

// lines spells the header, in two parts: the few lines that change all the time, and the rest.
func (h *Header) lines(usage map[place]tracedef.Usage) (changing, rest []string) {
	// Nothing may precede the XML declaration, not even a comment.
	declaration, description, _ := strings.Cut(strings.TrimSpace(h.Layout.Description()), "\n")
	status := h.Status
	status.StopNote, status.Notes, status.User = clip(status.StopNote, 200), clip(status.Notes, 140), clip(status.User, 32)
	changing = []string{
		strings.TrimSuffix(magic, "\n"),
		fmt.Sprintf("R %x", h.RegisterSize),
		"status " + status.Text(),
		"tdesc " + declaration,
		note("file version=%d state=%s part=%d pid=%d origin=%d dropped=%d faults=%d",
			Version, h.State, h.Part, h.PID, h.Origin, h.Dropped, h.Faults),
	}

	for line := range strings.SplitSeq(description, "\n") {
		rest = append(rest, "tdesc "+line)
	}
	for i, name := range variableNames {
		// GDB matches variables by name, and would show one in place of the other.
		if !slices.ContainsFunc(h.Variables, func(v tracedef.Variable) bool { return v.Name == name }) {
			v := tracedef.Variable{Number: timeVariable + i, Name: name, Builtin: true}
			rest = append(rest, "tsv "+v.Text())
		}
	}
	// GDB creates variables and tracepoints in the reverse of their order in the file.
	for _, v := range slices.Backward(h.Variables) {
		rest = append(rest, "tsv "+v.Text())
	}
	for _, defined := range slices.Backward(h.Locations) {
		l, sources := defined.ForFile()
		// Reading a file, GDB refuses ftrace on a short instruction or in code that it cannot read.
		l.FastLength, l.Static = 0, false
		for _, line := range l.Lines(usage[place{l.Number, l.Addr}]) {
			rest = append(rest, "tp "+line)
		}
		rest = append(rest, longSources(&l, sources)...)
	}
	for _, m := range h.Modules {
		rest = append(rest, note("module bias=%#x start=%#x end=%#x main=%t build-id=%s path=%s",
			m.Bias, m.Start, m.End, m.Main, escape(m.BuildID, 400), escape(m.Path, 400)))
	}
	for _, t := range h.Threads {
		rest = append(rest, note("thread tid=%d name=%s", t.ID.TID, escape(t.Name, 100)))
	}
	for _, gap := range h.Gaps {
		rest = append(rest, note("gap text=%s", escape(gap, 900)))
	}
	return changing, slices.DeleteFunc(rest, func(line string) bool { return len(line) > maxLine })
}

// longSources repeats a location's text in pieces, if a line of it is too long for GDB.
func longSources(l *tracedef.Location, sources []tracedef.Source) (notes []string) {
	const piece = 300
	if !slices.ContainsFunc(sources, tracedef.Source.TooLong) {
		return nil
	}
	for i, s := range sources {
		for part := range slices.Chunk([]byte(s.Text), piece) {
			notes = append(notes, note("source tracepoint=%d address=%#x line=%d kind=%s hex=%x", l.Number, l.Addr, i, escape(s.Kind, 30), part))
		}
	}
	return notes
}

func note(format string, args ...any) string {
	return notePrefix + fmt.Sprintf(format, args...) + noteSuffix
}

var escaper = strings.NewReplacer("%2F", "/", "--", "-%2D")

// escape makes text one word that an XML comment may hold. It keeps the end of a long text.
func escape(text string, limit int) string {
	for text = text[max(0, len(text)-limit):]; ; text = text[1:] {
		if word := escaper.Replace(url.PathEscape(text)); len(word) <= limit {
			return word
		}
	}
}

func clip(text string, limit int) string {
	return strings.ToValidUTF8(text[:min(len(text), limit)], "")
}

// compact is the header of a file that will not change.
func (h *Header) compact(usage map[place]tracedef.Usage) []byte {
	changing, rest := h.lines(usage)
	return []byte(strings.Join(append(changing, rest...), "\n") + "\n\n")
}

// paged is a header that can be updated in place, without its ending. A kill can cut a write
// short only between pages, so no line crosses into another page.
func (h *Header) paged(usage map[place]tracedef.Usage) []byte {
	changing, rest := h.lines(usage)
	out := pad([]byte(strings.Join(changing, "\n")+"\n"), page)
	for _, line := range rest {
		if room := page - len(out)%page; len(line)+1+len(blank)+1 > room {
			out = pad(out, len(out)+room)
		}
		out = append(append(out, line...), '\n')
	}
	return out
}

// endHeader fills a paged header up to size, a multiple of the page size above its length.
func endHeader(out []byte, size int) []byte {
	for end := len(out) - len(out)%page + page; end < size; end += page {
		out = pad(out, end)
	}
	return append(pad(out, size-1), '\n')
}

// pad adds blank lines up to end, which leaves room for one at least.
func pad(out []byte, end int) []byte {
	for len(out) < end {
		n := end - len(out)
		if n > maxLine {
			n = maxLine / 2
		}
		out = fmt.Appendf(out, "%-*s\n", n-1, blank[:len(blank)-1])
	}
	return out
}
