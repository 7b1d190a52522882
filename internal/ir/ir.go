// Package ir is the form of a hit that machine code and eBPF are generated from.
//
// A program is a list of instructions whose jumps all go forward. It ends by running off the
// end. Values are 64 bits wide. Most are assigned once; those that join branches are assigned
// by several Moves, all of which come before the first use. Every use follows an assignment
// on every path.
package ir

// OperandKind says what an Operand is.
type OperandKind uint8

// The kinds of operand. The zero Operand is the constant 0.
const (
	Constant OperandKind = iota
	Register             // the traced thread's register N, in GDB's numbering, zero-extended
	Temp                 // value N
)

// Operand is an input of an instruction.
type Operand struct {
	Kind OperandKind
	N    uint64
}

// Const returns the operand for a constant.
func Const(n uint64) Operand { return Operand{Constant, n} }

// Label names a place in a program. The zero Label is none.
type Label int

// Op is an operation. Those that can fault jump to Label, and assign nothing.
type Op uint8

// The operations.
const (
	Move Op = iota // Dst = A
	Add            // Dst = A + B, and so on; all arithmetic wraps
	Sub
	Mul
	And
	Or
	Xor
	Shl // shifts use the low 6 bits of B
	ShrSigned
	ShrUnsigned
	SignExtend // from the low Size bits of A; Size is from 1 to 63
	ZeroExtend
	Set       // Dst = 1 if A Cond B, else 0
	DivSigned // faults if B is 0; there is no Label if B is a constant, which is never 0
	DivUnsigned
	RemSigned
	RemUnsigned
	Load // Dst = Size bytes at A+Offset, zero-extended; may fault

	Context     // Dst = Var, which is one of the context kinds
	GetVariable // Dst = Var
	SetVariable // Var = A
	AddVariable // Var += A, atomically; Dst = the sum
	Sample      // adds A to the aggregation Var, in group B
	Switch      // turns tracepoint A on if Size is 1, else off; ignores numbers out of range
	StopAfter   // as frames.Buffer.StopAfter(A)

	Mark   // Label is here
	Jump   // to Label
	Branch // to Label if A Cond B

	// Guard jumps to Label unless frames.Buffer.Open. Nothing before it has an effect or reads memory.
	Guard
	// Admit jumps to Label unless frames.Buffer.Admit. Else it reserves a frame, if the shape has
	// a size, and fills in its header, registers and cleared bytes. Commit then always follows.
	Admit
	Commit
	CountFault

	// PutValue stores the low bytes of A in Item, whose address is B+Offset. Like the other
	// Put operations, it stores the address less Item.Addr if the item has a word for that.
	PutValue
	// PutMemory copies Size bytes at A+Offset to Item, and the items in Also that follow it in the frame.
	// They share its address word. It may fault.
	PutMemory
	// PutString copies from A+Offset up to and including a zero byte, but no more than Item holds.
	// It keeps what it has copied if it faults.
	PutString
	// PutStack copies the stack to Item, from StackStart up, as far as it can be read.
	PutStack
	// PutEvent copies the record of the kernel event that was hit to Item.
	PutEvent
)

// StackAlign is the unit in which PutStack copies.
const StackAlign = 64

// StackStart is where PutStack begins: below the red zone, rounded down.
func StackStart(sp uint64) uint64 { return (sp - 128) &^ (StackAlign - 1) }

// NullPage is the size of the lowest page. Reading it faults without the attempt being made.
const NullPage = 4096

// Cond is a comparison. Flipping the lowest bit negates it.
type Cond uint8

// The comparisons.
const (
	Equal Cond = iota
	NotEqual
	Less
	GreaterEqual
	Below
	AboveEqual
)

// Not returns the opposite comparison.
func (c Cond) Not() Cond { return c ^ 1 }

// Holds compares two values.
func (c Cond) Holds(a, b uint64) bool {
	result := a == b
	switch c &^ 1 {
	case Less:
		result = int64(a) < int64(b)
	case Below:
		result = a < b
	}
	return result != (c&1 == 1)
}

// VariableKind says where a trace state variable lives, or what it stands for.
type VariableKind uint8

// The kinds of variable. Those from Clock to WatchPrevious are the context kinds.
const (
	Global VariableKind = iota
	PerThread
	PerCPU
	Aggregation

	Clock     // nanoseconds of CLOCK_MONOTONIC
	Timestamp // microseconds since 1970
	Cycles
	CPU
	PID
	TID
	Task // the kernel's current task_struct
	WatchValue
	WatchPrevious

	GroupBy
	Enable
	Disable
	Countdown
	Stack
	Return
	MarkerArg
)

// Variable is a trace state variable as code sees it.
type Variable struct {
	Kind VariableKind
	// Slot tells variables of one kind apart.
	Slot int
}

// Inst is one instruction.
type Inst struct {
	Op Op
	// Dst is the value assigned, counted from 1. It is 0 if the result is not needed.
	Dst    int
	A, B   Operand
	Cond   Cond
	Size   int
	Offset uint64
	Label  Label
	Var    Variable
	// Item and Also index the items of the frame's shape.
	Item int
	Also []int
	// Cold instructions run only after a fault. The hot one before them is always a Jump.
	Cold bool
}

// Pure reports whether the instruction does nothing but compute Dst from its operands.
func (in *Inst) Pure() bool { return in.Op <= Set }
