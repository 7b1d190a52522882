package native

import (
	"errors"
	"fmt"
	"io"

	"github.com/tpserver/tpserver/native/internal/flow"
)

// Module is what is known of the control flow of one loaded ELF file.
// A nil Module knows nothing, and stands for code that no file describes.
type Module struct {
	image *flow.Image
	bias  uint64
}

// Analyse finds the functions, instructions and branch targets of an ELF file.
func Analyse(file io.ReaderAt) (*Module, error) {
	image, err := flow.Load(file)
	if err != nil {
		return nil, err
	}
	return &Module{image: image}, nil
}

// Loaded returns the module as it is with bias added to its addresses.
func (m *Module) Loaded(bias uint64) *Module { return &Module{m.image, bias} }

func (m *Module) known(addr uint64) bool { return m != nil && m.image.Known(addr-m.bias) }
func (m *Module) entry(addr uint64) bool { return m.image.Entry(addr - m.bias) }
func (m *Module) dead(addr uint64) bool  { return m.image.Dead(addr - m.bias) }

// Boundary reports whether an instruction is known to start at addr.
func (m *Module) Boundary(addr uint64) bool { return m != nil && m.image.Boundary(addr-m.bias) }

func (m *Module) restartable(addr uint64) bool { return m != nil && m.image.Restartable(addr-m.bias) }

// Check refuses an address that is known to be inside an instruction, or where no probe can be harmless.
func (m *Module) Check(addr uint64) error {
	if m.restartable(addr) {
		after := addr
		for m.restartable(after) {
			after++
		}
		return fmt.Errorf("%#x is in a restartable sequence (rseq), which a probe would break; trace %#x, just after it", addr, after)
	}
	if !m.known(addr) || m.Boundary(addr) {
		return nil
	}
	before, after := addr, addr
	for m.known(before-1) && !m.Boundary(before) {
		before--
	}
	for m.known(after) && !m.Boundary(after) {
		after++
	}
	return fmt.Errorf("%#x is inside an instruction; the nearest boundaries are %#x and %#x", addr, before, after)
}

// unitAt returns the code that is planned together with addr: its function and the dead
// padding after that. Where no function is known, the range is empty and starts at addr.
func (m *Module) unitAt(addr uint64) (start, end uint64) {
	if !m.known(addr) {
		return addr, addr
	}
	live := addr
	for m.dead(live) {
		live--
	}
	start, end, ok := m.image.Function(live - m.bias)
	if !ok || !m.known(start+m.bias) {
		return addr, addr
	}
	for end += m.bias; m.dead(end); {
		end++
	}
	return start + m.bias, end
}

// Exit is an instruction by which a function may end.
type Exit struct {
	Addr uint64
	// Tail marks a jump. It leaves the function only if it lands outside Function.Parts.
	Tail bool
}

// Function is the code that runs between a call and its return, but for what it calls.
type Function struct {
	Exits []Exit
	Parts [][2]uint64
}

// Holds reports whether addr is in the function.
func (f *Function) Holds(addr uint64) bool {
	for _, part := range f.Parts {
		if part[0] <= addr && addr < part[1] {
			return true
		}
	}
	return false
}

// Function describes the function that holds addr. file is the one that was analysed.
func (m *Module) Function(file io.ReaderAt, addr uint64) (*Function, error) {
	if m == nil {
		return nil, errors.New("no file describes the code there")
	}
	exits, parts, err := m.image.Exits(file, addr-m.bias)
	if err != nil {
		return nil, err
	}
	f := new(Function)
	for _, exit := range exits {
		f.Exits = append(f.Exits, Exit{exit.Addr + m.bias, exit.Kind != flow.Ret})
	}
	for _, part := range parts {
		f.Parts = append(f.Parts, [2]uint64{part[0] + m.bias, part[1] + m.bias})
	}
	return f, nil
}
