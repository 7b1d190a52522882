package packet

import (
	"math/big"

	"github.com/tpserver/tpserver/internal/tracedef"
)

// LocationID reads "number:address".
func (s *Scanner) LocationID() (number int, addr uint64) {
	return s.Int(), s.Expect(":").Uint()
}

// Location reads the first QTDP packet of a location. more says that actions will follow.
func (s *Scanner) Location() (l tracedef.Location, more bool) {
	l.Number, l.Addr = s.LocationID()
	if l.Enabled = s.Expect(":").Accept("E"); !l.Enabled {
		s.Expect("D")
	}
	l.StepCount, l.PassCount = s.Expect(":").Uint(), s.Expect(":").Uint()
	for s.Accept(":") {
		switch {
		case s.Accept("F"):
			l.FastLength = s.Int()
		case s.Accept("S"):
			l.Static = true
		default:
			l.Condition = s.Expect("X").Bytecode()
		}
	}
	return l, s.Accept("-")
}

// Actions is a QTDP packet that continues a location.
type Actions struct {
	Number int
	Addr   uint64
	List   []tracedef.Action
	// Stepping says that these and all later actions belong to while-stepping.
	Stepping bool
	More     bool
}

// Actions reads what follows "QTDP:-". GDB puts no separator between actions.
func (s *Scanner) Actions() (a Actions) {
	a.Number, a.Addr = s.LocationID()
	a.Stepping = s.Expect(":").Accept("S")
	for s.More() {
		if a.More = s.Accept("-"); a.More {
			break
		}
		a.List = append(a.List, s.action())
	}
	return a
}

func (s *Scanner) action() (a tracedef.Action) {
	switch {
	case s.Accept("R"):
		var ok bool
		if a.Mask, ok = new(big.Int).SetString(string(s.take(s.digits())), 16); !ok {
			s.fail("a register mask")
		}
		a.Kind = tracedef.Registers
	case s.Accept("M"):
		a.Kind, a.Base = tracedef.Memory, s.IntOrNone()
		a.Offset, a.Length = s.Expect(",").Range()
	case s.Accept("X"):
		a.Kind, a.Code = tracedef.Expression, s.Bytecode()
	case s.Accept("L"):
		a.Kind = tracedef.MarkerData
	default:
		s.fail("an action")
	}
	return a
}

// Source reads what follows the location in QTDPsrc. start is not 0 if it continues the last one.
func (s *Scanner) Source() (source tracedef.Source, start int) {
	source.Kind = s.Expect(":").Until(':')
	if source.Kind != "at" && source.Kind != "cond" && source.Kind != "cmd" {
		s.fail("at, cond or cmd")
	}
	start = s.Expect(":").Int()
	s.Expect(":").Int()
	source.Text = s.Expect(":").Text()
	return source, start
}

// Variable reads the arguments of QTDV.
func (s *Scanner) Variable() (v tracedef.Variable) {
	v.Number, v.Initial = s.Int(), int64(s.Expect(":").Uint())
	v.Builtin, v.Name = s.Expect(":").Bool(), s.Expect(":").Text()
	return v
}

// Notes reads the arguments of QTNotes, by their keys "user", "notes" and "tstop".
func (s *Scanner) Notes() map[string]string {
	notes := map[string]string{}
	for s.More() {
		key := s.Until(':')
		notes[key] = s.Expect(":").Text()
		s.Accept(";")
	}
	return notes
}
