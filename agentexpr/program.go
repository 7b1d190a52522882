// Package agentexpr checks, interprets and optimises GDB's agent expressions
// (GDB manual, "The GDB Agent Expression Mechanism").
//
// Bytecode is decoded, repaired, verified and expanded into a few simpler instructions. The
// interpreter runs those as they are. It shares nothing with lowering and optimisation, which
// makes it the reference for generated code.
//
// Jumps only go forward and every collection has a constant size, so the length of a definition
// bounds the time of a hit. A fault, which is a bad address or a division by zero, ends its
// action and keeps the rest of the frame. In a condition it skips the hit.
package agentexpr

import (
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/optimize"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// Binding says what a trace state variable's number stands for.
type Binding struct {
	ir.Variable
	Name    string
	Initial int64
}

// Definition is everything that one probe does in a hit.
type Definition struct {
	Condition []byte
	Actions   []tracedef.Action
	// Sources is what the user typed, as far as GDB has sent it.
	Sources   []tracedef.Source
	Variables map[int]Binding
	// PC is the value of rip. It is 0 if each hit has its own, which every frame then holds.
	PC uint64
	// Lacks has the register groups that the target cannot collect. Masks that ask for them are cut down.
	Lacks amd64.Groups

	// AtMarker allows $_sdata and $marker_argN. MarkerArgs need no relocation.
	AtMarker   bool
	MarkerArgs []elfinfo.Arg
	// EventSize, if not 0, makes $_sdata that many bytes of a kernel event's record.
	// Otherwise it is one 8-byte item for each of MarkerArgs.
	EventSize int
}

// Program is a verified Definition. It does not change, and may be used concurrently.
type Program struct {
	Shape frames.Shape
	// Code is optimised. Its values count up to Values, and its labels up to Labels.
	Code           []ir.Inst
	Values, Labels int
	// Optional is for frames.Policy.
	Optional bool
	// Reads has the register groups that the expressions read or the frame holds.
	Reads amd64.Groups
	// PC is that of the Definition.
	PC uint64
	// Applied has the optimisations that changed Code.
	Applied optimize.Rules

	condition expression
	actions   []expression
	// holdsPC says that PC is a constant in the code.
	holdsPC bool
}

// Machine is a stopped thread, as the interpreter sees it.
type Machine interface {
	// Registers has at least the groups in Program.Reads, or General and Bases for Evaluate.
	Registers() *amd64.Registers
	// ReadMemory fills as much of buf as the thread itself could read, and returns how much.
	ReadMemory(addr uint64, buf []byte) int
	// Context returns the value of one of the context kinds.
	Context(kind ir.VariableKind) uint64
}
