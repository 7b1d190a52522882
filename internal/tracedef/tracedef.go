// Package tracedef holds what GDB defines for a trace run, and the run's status, as
// plain values. The protocol and trace files spell them alike, so that text is here too.
package tracedef

import (
	"math/big"
	"time"
)

// ActionKind says what an Action collects.
type ActionKind uint8

// The actions of the QTDP packet.
const (
	Registers  ActionKind = iota // the registers in Mask
	Memory                       // Length bytes at Offset from register Base
	Expression                   // whatever Code traces
	MarkerData                   // $_sdata
)

// NoBase is the Base of a Memory action at an absolute address.
const NoBase = -1

// Action is one step of a hit.
type Action struct {
	Kind           ActionKind
	Mask           *big.Int `json:",omitempty"`
	Base           int      `json:",omitempty"`
	Offset, Length uint64   `json:",omitempty"`
	Code           []byte   `json:",omitempty"`
}

// Location is one address of a tracepoint. A tracepoint with several has one for each.
type Location struct {
	Number      int
	Addr        uint64
	Enabled     bool
	FastLength  int // for ftrace, the instruction's length as GDB sees it
	Static      bool
	PassCount   uint64
	StepCount   uint64
	Condition   []byte
	Actions     []Action
	StepActions []Action
	Sources     []Source
}

// Usage is what a location has recorded.
type Usage struct {
	Hits, Bytes uint64
}

// Variable is a trace state variable. Its name has no dollar sign.
type Variable struct {
	Number  int
	Name    string
	Initial int64
	Builtin bool
}

// StopReason says why no run is going on.
type StopReason uint8

// The reasons that GDB knows.
const (
	NotRun StopReason = iota
	Requested
	BufferFull
	Disconnected
	PassCount
	Failed
)

// Status is the state of the current or last run.
type Status struct {
	Running bool
	Reason  StopReason
	// Tracepoint ended the run, for PassCount and Failed.
	Tracepoint int
	// StopNote is the user's note for Requested, and the cause for Failed.
	StopNote string

	Frames, Created        uint64
	Size, Free             uint64
	Circular, Disconnected bool
	Start, Stop            time.Time
	User, Notes            string
}
