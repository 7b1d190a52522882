package tracedef

import (
	"fmt"
	"time"
)

// Text spells the status as in the reply to qTStatus, without the leading "T".
func (s *Status) Text() string {
	var reason string
	switch s.Reason {
	case NotRun:
		reason = "tnotrun:0"
	case Requested:
		reason = fmt.Sprintf("tstop:%x:0", s.StopNote)
	case BufferFull:
		reason = "tfull:0"
	case Disconnected:
		reason = "tdisconnected:0"
	case PassCount:
		reason = fmt.Sprintf("tpasscount:%x", s.Tracepoint)
	case Failed:
		reason = fmt.Sprintf("terror:%x:%x", s.StopNote, s.Tracepoint)
	}
	return fmt.Sprintf("%d;%s;tframes:%x;tcreated:%x;tfree:%x;tsize:%x;circular:%d;disconn:%d;"+
		"starttime:%x;stoptime:%x;username:%x;notes:%x",
		digit(s.Running), reason, s.Frames, s.Created, s.Free, s.Size, digit(s.Circular), digit(s.Disconnected),
		micros(s.Start), micros(s.Stop), s.User, s.Notes)
}

// Text spells the variable as in the reply to qTfV.
func (v *Variable) Text() string {
	return fmt.Sprintf("%x:%x:%d:%x", v.Number, uint64(v.Initial), digit(v.Builtin), v.Name)
}

// Text spells the action as in QTDP.
func (a *Action) Text() string {
	switch a.Kind {
	case Registers:
		return fmt.Sprintf("R%X", a.Mask)
	case Memory:
		return fmt.Sprintf("M%X,%X,%X", a.Base, a.Offset, a.Length)
	case Expression:
		return fmt.Sprintf("X%X,%X", len(a.Code), a.Code)
	}
	return "L"
}

// Lines spells the location as in the replies to qTfP and qTsP.
func (l *Location) Lines(usage Usage) []string {
	id := fmt.Sprintf("%x:%x", l.Number, l.Addr)
	state := 'D'
	if l.Enabled {
		state = 'E'
	}
	head := fmt.Sprintf("T%s:%c:%x:%x", id, state, l.StepCount, l.PassCount)
	if l.FastLength > 0 {
		head += fmt.Sprintf(":F%x", l.FastLength)
	}
	if l.Static {
		head += ":S"
	}
	if l.Condition != nil {
		head += fmt.Sprintf(":X%x,%x", len(l.Condition), l.Condition)
	}
	lines := []string{head}
	for _, a := range l.Actions {
		lines = append(lines, fmt.Sprintf("A%s:%s", id, a.Text()))
	}
	for _, a := range l.StepActions {
		lines = append(lines, fmt.Sprintf("S%s:%s", id, a.Text()))
	}
	for _, s := range l.Sources {
		lines = append(lines, fmt.Sprintf("Z%s:%s:0:%x:%x", id, s.Kind, len(s.Text), s.Text))
	}
	return append(lines, fmt.Sprintf("V%s:%x:%x", id, usage.Hits, usage.Bytes))
}

func digit(b bool) int {
	if b {
		return 1
	}
	return 0
}

func micros(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMicro()
}
