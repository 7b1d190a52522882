package debuginfo

import (
	"cmp"
	"errors"
	"slices"
)

// errUnsupported means that an expression is beyond the C that this package knows.
var errUnsupported = errors.New("unsupported expression")

// Expression is a variable, or something computed from variables.
type Expression struct {
	Name string
	Type *Type
	// Evaluate returns a value of that type.
	Evaluate func(*Snapshot) Value
}

type operator func(a, b uint64, signed bool) (result uint64, ok bool)

// operators has C's binary operators, by GDB's precedence. Those that compare give an int.
var operators = map[string]struct {
	precedence int
	apply      operator
	compares   bool
}{
	"|":  {1, func(a, b uint64, _ bool) (uint64, bool) { return a | b, true }, false},
	"^":  {2, func(a, b uint64, _ bool) (uint64, bool) { return a ^ b, true }, false},
	"&":  {3, func(a, b uint64, _ bool) (uint64, bool) { return a & b, true }, false},
	"==": {4, comparison(0), true},
	"!=": {4, comparison(-1, 1), true},
	"<":  {5, comparison(-1), true},
	"<=": {5, comparison(-1, 0), true},
	">":  {5, comparison(1), true},
	">=": {5, comparison(1, 0), true},
	"<<": {6, func(a, b uint64, _ bool) (uint64, bool) { return a << b, true }, false},
	">>": {6, either(func(a, b int64) int64 { return a >> uint64(b) }, func(a, b uint64) uint64 { return a >> b }, true), false},
	"@":  {precedence: 7},
	"+":  {8, func(a, b uint64, _ bool) (uint64, bool) { return a + b, true }, false},
	"-":  {8, func(a, b uint64, _ bool) (uint64, bool) { return a - b, true }, false},
	"*":  {9, func(a, b uint64, _ bool) (uint64, bool) { return a * b, true }, false},
	"/":  {9, either(func(a, b int64) int64 { return a / b }, func(a, b uint64) uint64 { return a / b }, false), false},
	"%":  {9, either(func(a, b int64) int64 { return a % b }, func(a, b uint64) uint64 { return a % b }, false), false},
}

func comparison(orders ...int) operator {
	return func(a, b uint64, signed bool) (uint64, bool) {
		order := cmp.Compare(a, b)
		if signed {
			order = cmp.Compare(int64(a), int64(b))
		}
		if slices.Contains(orders, order) {
			return 1, true
		}
		return 0, true
	}
}

func either(ifSigned func(a, b int64) int64, ifUnsigned func(a, b uint64) uint64, allowZero bool) operator {
	return func(a, b uint64, signed bool) (uint64, bool) {
		switch {
		case b == 0 && !allowZero:
			return 0, false
		case signed:
			return uint64(ifSigned(int64(a), int64(b))), true
		}
		return ifUnsigned(a, b), true
	}
}

func constant(t *Type, word uint64) Expression {
	return Expression{Type: t, Evaluate: func(f *Snapshot) Value { return f.word(t, word) }}
}

func register(n int, t *Type) Expression {
	return Expression{Type: t, Evaluate: func(f *Snapshot) Value { return f.held(t, f.Register(n)) }}
}

// scalar is an integer, or an address for a pointer or an array.
func (e Expression) scalar() bool { return e.Type.integral() || e.Type.Kind == Array }

func (e Expression) addresses() bool { return e.Type.Kind == Pointer || e.Type.Kind == Array }

// derive makes a value of type t from a scalar.
func derive(t *Type, e Expression, from func(f *Snapshot, word uint64) Value) (Expression, error) {
	if !e.scalar() {
		return e, errUnsupported
	}
	return Expression{Type: t, Evaluate: func(f *Snapshot) Value {
		v := e.Evaluate(f)
		if word, ok := v.address(); ok {
			return from(f, word)
		}
		return f.absent(t, max(v.Presence(), NotCollected))
	}}, nil
}

func convert(t *Type, e Expression) (Expression, error) {
	if !t.integral() || t.Kind == Boolean {
		return e, errUnsupported
	}
	return derive(t, e, func(f *Snapshot, word uint64) Value { return f.word(t, word) })
}

func dereference(e Expression) (Expression, error) {
	if !e.addresses() {
		return e, errUnsupported
	}
	t := e.Type.Element.complete()
	return derive(t, e, func(f *Snapshot, addr uint64) Value { return f.at(t, addr) })
}

// referent looks through a C++ reference.
func referent(e Expression) (Expression, error) {
	if e.Type.reference {
		return dereference(e)
	}
	return e, nil
}

// relocate makes a value of type t from the address of an object in memory.
func relocate(t *Type, e Expression, from func(f *Snapshot, addr uint64) Value) Expression {
	return Expression{Type: t, Evaluate: func(f *Snapshot) Value {
		v := e.Evaluate(f)
		if !v.inMemory {
			return f.absent(t, max(v.missing, NotCollected))
		}
		return from(f, v.addr)
	}}
}

func addressOf(e Expression) Expression {
	t := pointerTo(e.Type, "*")
	return relocate(t, e, func(f *Snapshot, addr uint64) Value { return f.word(t, addr) })
}

func repeat(e Expression, count int64) Expression {
	t := arrayOf(e.Type, count)
	return relocate(t, e, func(f *Snapshot, addr uint64) Value { return f.at(t, addr) })
}

// member also looks in anonymous members and base classes.
func member(e Expression, name string, depth int) (Expression, error) {
	fields := e.Type.Fields()
	pick := func(i int) Expression {
		return Expression{Type: fields[i].Type, Evaluate: func(f *Snapshot) Value { return e.Evaluate(f).Field(&fields[i]) }}
	}
	if i := slices.IndexFunc(fields, func(f Field) bool { return f.Name == name }); i >= 0 {
		return referent(pick(i))
	}
	for i, field := range fields {
		if (field.Name == "" || field.base) && depth < maxTypeDepth {
			if inner, err := member(pick(i), name, depth+1); err == nil {
				return inner, nil
			}
		}
	}
	return e, errUnsupported
}

func promoted(t *Type) *Type {
	if t.Size < 4 {
		return intType
	}
	return integerType(t.Size, t.Signed)
}

// combine applies a binary operator, with C's conversions.
func combine(symbol string, left, right Expression) (Expression, error) {
	o := operators[symbol]
	if o.apply == nil || !left.scalar() || !right.scalar() {
		return left, errUnsupported
	}
	common, other, scale := promoted(left.Type), promoted(right.Type), uint64(1)
	switch {
	case left.addresses() && !right.addresses() && (symbol == "+" || symbol == "-"):
		common, scale = pointerTo(left.Type.Element, "*"), uint64(max(left.Type.Element.complete().Size, 1))
	case left.addresses() || right.addresses():
		return left, errUnsupported
	case symbol == "<<" || symbol == ">>":
	case other.Size > common.Size || other.Size == common.Size && !other.Signed:
		common = other
	}
	t := common
	if o.compares {
		t = intType
	}
	return derive(t, left, func(f *Snapshot, a uint64) Value {
		if b, ok := right.Evaluate(f).Word(); ok {
			a, b = extend(a, 8*common.Size, common.Signed), extend(b, 8*common.Size, common.Signed)
			if result, ok := o.apply(a, b*scale, common.Signed); ok {
				return f.word(t, result)
			}
		}
		return f.absent(t, NotCollected)
	})
}
