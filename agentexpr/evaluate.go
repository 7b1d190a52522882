package agentexpr

import (
	"errors"
	"fmt"
	"io"
)

// Check verifies a breakpoint's condition or command.
func Check(code []byte) error {
	_, err := parseBreakpoint(code)
	return err
}

// Evaluate runs a breakpoint's condition or command, and returns its value, or 0 if it has none.
// What it prints goes to out.
func Evaluate(code []byte, m Machine, out io.Writer) (uint64, error) {
	e, err := parseBreakpoint(code)
	if err != nil {
		return 0, err
	}
	t := &interpreter{machine: m}
	t.effect = func(in *inst) error { return t.printf(in.format, out) }
	return t.run(e)
}

func parseBreakpoint(code []byte) (expression, error) {
	e, err := decode(code)
	if err != nil {
		return nil, err
	}
	for _, in := range e {
		switch {
		case in.op == opGetv || in.op == opSetv:
			return nil, errors.New("a breakpoint cannot use a trace state variable; use a tracepoint")
		case in.traces():
			return nil, fmt.Errorf("%w: a breakpoint collects", errMalformed)
		}
	}
	return verify(e, 0)
}
