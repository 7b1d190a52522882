package tracefile

import (
	"bufio"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// maxHeader bounds the memory that a damaged file can take.
const maxHeader = 64 << 20

// Errors in reading a file.
var (
	ErrNotTrace = errors.New("not a trace file; make one with tsave in GDB, or with tpserver --output")
	ErrCut      = errors.New("the file is cut short")
	ErrDamaged  = errors.New("the file is damaged")
)

// parser reads the lines of a header. Like GDB, it passes over what it does not know.
type parser struct {
	Header
	locations map[place]int
	bad       bool
	// pieces is the location whose text is being read again, and piecesLine the line that is growing.
	pieces     place
	piecesLine uint64
}

// readHeader also returns the offset of the first frame.
func readHeader(r io.Reader) (*Header, int64, error) {
	in := bufio.NewReader(io.LimitReader(r, maxHeader))
	start, err := in.Peek(len(magic))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, 0, err
	}
	if !strings.HasPrefix(magic, string(start)) {
		return nil, 0, ErrNotTrace
	}
	p := parser{locations: map[place]int{}}
	var size int64
	for number := 1; ; number++ {
		line, err := in.ReadString('\n')
		if errors.Is(err, io.EOF) {
			return nil, 0, fmt.Errorf("%w: it ends before its first frame", ErrCut)
		} else if err != nil {
			return nil, 0, err
		}
		if size += int64(len(line)); line == "\n" {
			break
		}
		err = p.line(strings.TrimSuffix(line, "\n"))
		if err != nil {
			return nil, 0, err
		}
		if p.bad {
			return nil, 0, fmt.Errorf("%w: line %d of its header makes no sense", ErrDamaged, number)
		}
	}
	slices.Reverse(p.Variables)
	slices.Reverse(p.Locations)
	return &p.Header, size, nil
}

func (p *parser) line(line string) error {
	if text, ok := strings.CutPrefix(line, notePrefix); ok {
		return p.note(strings.Fields(strings.TrimSuffix(text, noteSuffix)))
	}
	switch kind, text, _ := strings.Cut(line, " "); kind {
	case "R":
		p.RegisterSize = int(p.hex(text) & (1<<31 - 1))
	case "status":
		p.status(text)
	case "tsv":
		f := fields(text, 4)
		v := tracedef.Variable{Number: int(int32(p.hex(f[0]))), Initial: int64(p.hex(f[1])), Builtin: f[2] != "0", Name: p.text(f[3])}
		if v.Number < timeVariable {
			p.Variables = append(p.Variables, v)
		}
	case "tp":
		p.location(text)
	case "tdesc":
		if _, name, ok := strings.Cut(text, "<architecture>"); ok && !strings.HasPrefix(name, "i386:x86-64") {
			name, _, _ = strings.Cut(name, "<")
			return fmt.Errorf("the trace is of the architecture %q, not x86-64; open it in GDB", name)
		}
	}
	return nil
}

// fields splits text at colons into exactly n parts.
func fields(text string, n int) []string {
	parts := strings.SplitN(text, ":", n)
	return append(parts, make([]string, n-len(parts))...)
}

func (p *parser) hex(text string) uint64 { return p.number(text, 16) }

func (p *parser) number(text string, base int) uint64 {
	digits, negative := strings.CutPrefix(text, "-")
	n, err := strconv.ParseUint(digits, base, 64)
	p.bad = p.bad || err != nil
	if negative {
		return -n
	}
	return n
}

func (p *parser) text(digits string) string {
	text, err := hex.DecodeString(digits)
	p.bad = p.bad || err != nil
	return string(text)
}

var stopReasons = map[string]tracedef.StopReason{
	"tstop": tracedef.Requested, "tfull": tracedef.BufferFull, "tdisconnected": tracedef.Disconnected,
	"tpasscount": tracedef.PassCount, "terror": tracedef.Failed,
}

func (p *parser) status(text string) {
	s := &p.Status
	s.Running = strings.HasPrefix(text, "1")
	counts := map[string]*uint64{"tframes": &s.Frames, "tcreated": &s.Created, "tsize": &s.Size, "tfree": &s.Free}
	times := map[string]*time.Time{"starttime": &s.Start, "stoptime": &s.Stop}
	texts := map[string]*string{"username": &s.User, "notes": &s.Notes}
	for item := range strings.SplitSeq(text, ";") {
		name, value, _ := strings.Cut(item, ":")
		switch {
		case stopReasons[name] != tracedef.NotRun:
			if note, rest, ok := strings.Cut(value, ":"); ok {
				s.StopNote, value = p.text(note), rest
			}
			s.Reason, s.Tracepoint = stopReasons[name], int(p.hex(value))
		case counts[name] != nil:
			*counts[name] = p.hex(value)
		case times[name] != nil && p.hex(value) != 0:
			*times[name] = time.UnixMicro(int64(p.hex(value)))
		case texts[name] != nil:
			*texts[name] = p.text(value)
		case name == "circular":
			s.Circular = value != "0"
		}
	}
}

// location keeps what the user typed, but not the bytecode that GDB made of it.
func (p *parser) location(text string) {
	if text == "" || text[0] != 'T' && text[0] != 'Z' {
		return
	}
	f := fields(text[1:], 6)
	at := place{int(uint16(p.hex(f[0]))), p.hex(f[1])}
	if _, known := p.locations[at]; !known {
		p.locations[at] = len(p.Locations)
		p.Locations = append(p.Locations, tracedef.Location{Number: at.tracepoint, Addr: at.addr})
	}
	l := &p.Locations[p.locations[at]]
	if text[0] == 'Z' {
		l.Sources = append(l.Sources, tracedef.Source{Kind: f[2], Text: p.text(f[5])})
		return
	}
	l.Enabled, l.StepCount, l.PassCount = f[2] == "E", p.hex(f[3]), p.hex(f[4])
	for option := range strings.SplitSeq(f[5], ":") {
		if length, ok := strings.CutPrefix(option, "F"); ok {
			l.FastLength = max(1, int(uint8(p.hex(length))))
		}
		l.Static = l.Static || option == "S"
	}
}

func (p *parser) note(words []string) error {
	values := map[string]string{}
	for _, word := range words {
		name, value, _ := strings.Cut(word, "=")
		text, err := url.PathUnescape(value)
		values[name], p.bad = text, p.bad || err != nil
	}
	number := func(name string) uint64 { return p.number(values[name], 0) }
	switch append(words, "")[0] {
	case "file":
		if p.Version = int(number("version")); p.Version > Version {
			return fmt.Errorf("the file has format version %d, and this tpserver reads up to %d; upgrade tpserver", p.Version, Version)
		}
		p.State, p.Part, p.PID = State(values["state"]), int(number("part")), int(number("pid"))
		p.Origin, p.Dropped, p.Faults = int64(number("origin")), number("dropped"), number("faults")
	case "module":
		p.Modules = append(p.Modules, target.Module{
			Path: values["path"], BuildID: values["build-id"], Main: values["main"] == "true",
			Bias: number("bias"), Start: number("start"), End: number("end"),
		})
	case "gap":
		p.Gaps = append(p.Gaps, values["text"])
	case "source":
		p.sourcePiece(place{int(number("tracepoint")), number("address")}, number("line"), values["kind"], p.text(values["hex"]))
	case "thread":
		p.Threads = append(p.Threads, target.Thread{ID: target.ThreadID{PID: p.PID, TID: int(number("tid"))}, Name: values["name"]})
	}
	return nil
}

// sourcePiece reads what longSources wrote. It replaces the lines for GDB, which lack the long ones.
func (p *parser) sourcePiece(at place, line uint64, kind, text string) {
	i, known := p.locations[at]
	if !known {
		return
	}
	l := &p.Locations[i]
	if at != p.pieces {
		l.Sources = nil
	}
	if n := len(l.Sources); n > 0 && line == p.piecesLine {
		l.Sources[n-1].Text += text
	} else {
		l.Sources = append(l.Sources, tracedef.Source{Kind: kind, Text: text})
	}
	p.pieces, p.piecesLine = at, line
}
