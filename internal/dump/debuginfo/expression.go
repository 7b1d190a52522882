package debuginfo

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/internal/amd64"
)

var (
	token      = regexp.MustCompile(`'[^']*'|[$\w]+(?:::\w+)*|->|<<|>>|[<>=!]=|&&|\|\||\+\+|--|\S`)
	identifier = regexp.MustCompile(`^(?:[A-Za-z_][\w:]*|'[^']{2,}')$`)
	builtIn    = []string{"void", "char", "short", "int", "long", "signed", "unsigned"}
)

// Compile translates an item of a collect command. It knows the C that GDB can collect: members,
// elements, pointers, casts, "@" and integer arithmetic. For anything else, it returns the
// variables that the text mentions, and false.
func (s *Scope) Compile(text string) (all []Expression, whole bool) {
	tokens := token.FindAllString(text, -1)
	survive(func() {
		p := parser{scope: s, tokens: tokens}
		if e, err := p.binary(0); err == nil && len(p.tokens) == 0 {
			e.Name = text
			all, whole = append(all, e), true
			return
		}
		for i, name := range tokens {
			if identifier.MatchString(name) && (i == 0 || tokens[i-1] != "." && tokens[i-1] != "->") {
				if e, ok := s.lookup(name); ok {
					all = append(all, e)
				}
			}
		}
	})
	return all, whole
}

type parser struct {
	scope  *Scope
	tokens []string
}

func (p *parser) peek() string {
	if len(p.tokens) == 0 {
		return ""
	}
	return p.tokens[0]
}

func (p *parser) next() string {
	t := p.peek()
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return t
}

func (p *parser) accept(t string) bool { return p.peek() == t && p.next() == t }

func (p *parser) binary(above int) (Expression, error) {
	left, err := p.unary()
	for err == nil && operators[p.peek()].precedence > above {
		symbol := p.next()
		if symbol == "@" {
			count, err := strconv.ParseInt(p.next(), 0, 32)
			if err != nil || operators[p.peek()].precedence > operators["@"].precedence {
				return left, errUnsupported
			}
			left = repeat(left, count)
			continue
		}
		var right Expression
		if right, err = p.binary(operators[symbol].precedence); err == nil {
			left, err = combine(symbol, left, right)
		}
	}
	return left, err
}

func (p *parser) unary() (Expression, error) {
	var apply func(Expression) (Expression, error)
	if t := p.cast(); t != nil {
		apply = func(e Expression) (Expression, error) { return convert(t, e) }
	} else if apply = prefixes[p.peek()]; apply != nil {
		p.next()
	} else {
		return p.postfix()
	}
	e, err := p.unary()
	if err != nil {
		return e, err
	}
	return apply(e)
}

var prefixes = map[string]func(Expression) (Expression, error){
	"*": dereference,
	"&": func(e Expression) (Expression, error) { return addressOf(e), nil },
	"-": func(e Expression) (Expression, error) { return combine("-", constant(intType, 0), e) },
	"~": func(e Expression) (Expression, error) { return combine("^", constant(intType, math.MaxUint64), e) },
	"!": func(e Expression) (Expression, error) { return combine("==", constant(intType, 0), e) },
}

// cast reads a type in parentheses, or nothing.
func (p *parser) cast() *Type {
	ahead := *p
	if !ahead.accept("(") {
		return nil
	}
	t := ahead.baseType()
	for t != nil && ahead.accept("*") {
		t = pointerTo(t, "*")
	}
	// A pointer to an array is the usual way to collect a range.
	if t != nil && len(ahead.tokens) > 6 && strings.Join(ahead.tokens[:4], "") == "(*)[" && ahead.tokens[5] == "]" {
		count, err := strconv.ParseInt(ahead.tokens[4], 0, 32)
		if err != nil {
			return nil
		}
		t, ahead.tokens = pointerTo(arrayOf(t, count), "*"), ahead.tokens[6:]
	}
	if t == nil || !ahead.accept(")") {
		return nil
	}
	*p = ahead
	return t
}

func (p *parser) baseType() *Type {
	var words []string
	for identifier.MatchString(p.peek()) {
		if word := p.next(); word != "const" && word != "volatile" {
			words = append(words, word)
		}
	}
	name, has := strings.Join(words, " "), func(word string) bool { return slices.Contains(words, word) }
	switch {
	case name == "":
		return nil
	case name == "void":
		return voidType
	case name == "float" || name == "double":
		return &Type{Kind: Float, Size: map[string]int64{"float": 4, "double": 8}[name], prefix: name}
	case slices.ContainsFunc(words, func(word string) bool { return !slices.Contains(builtIn, word) }):
		if _, isVariable := p.scope.lookup(name); isVariable {
			return nil
		}
		return p.scope.lookupType(name)
	}
	size := int64(4)
	for word, bytes := range map[string]int64{"char": 1, "short": 2, "long": 8} {
		if has(word) {
			size = bytes
		}
	}
	t := integerType(size, !has("unsigned"))
	t.plain = name == "char"
	return t
}

func (p *parser) postfix() (Expression, error) {
	e, err := p.primary()
	for err == nil {
		switch {
		case p.accept("["):
			var index Expression
			if index, err = p.enclosed("]"); err == nil {
				e, err = element(e, index)
			}
		case p.accept("."), p.accept("->"):
			// GDB lets either stand for the other.
			if e.addresses() {
				e, _ = dereference(e)
			}
			e, err = member(e, p.next(), 0)
		default:
			return e, nil
		}
	}
	return e, err
}

func element(e, index Expression) (Expression, error) {
	if e.Type.Kind == Array { // which may be in registers
		return derive(e.Type.Element, index, func(f *Snapshot, i uint64) Value { return e.Evaluate(f).Index(int64(i)) })
	}
	sum, err := combine("+", e, index)
	if err != nil {
		return e, err
	}
	return dereference(sum)
}

func (p *parser) enclosed(closer string) (Expression, error) {
	e, err := p.binary(0)
	if err == nil && !p.accept(closer) {
		err = errUnsupported
	}
	return e, err
}

func (p *parser) primary() (Expression, error) {
	t := p.next()
	if t == "(" {
		return p.enclosed(")")
	}
	if e, ok := namedRegister(t); ok {
		return e, nil
	}
	if e, ok := p.scope.stateVariable(t); ok {
		return e, nil
	}
	if !identifier.MatchString(t) {
		return literal(t)
	}
	name := strings.Trim(t, "'")
	named := func(name string) func(Expression) bool { return func(e Expression) bool { return e.Name == name } }
	// In a C++ method, a member hides a global.
	variables := append(p.scope.Arguments(), p.scope.Locals()...)
	if this := slices.IndexFunc(variables, named("this")); this >= 0 && !slices.ContainsFunc(variables, named(name)) {
		object, _ := dereference(variables[this])
		if e, err := member(object, name, 0); err == nil {
			return e, nil
		}
	}
	if e, ok := p.scope.lookup(name); ok {
		return referent(e)
	}
	return Expression{}, errUnsupported
}

func literal(text string) (Expression, error) {
	digits := strings.TrimRight(text, "uUlL")
	n, err := strconv.ParseUint(digits, 0, 64)
	if err != nil {
		return Expression{}, errUnsupported
	}
	size, signed := int64(4), !strings.ContainsAny(text, "uU")
	if n > math.MaxUint32 || n > math.MaxInt32 && signed && digits[0] != '0' || strings.ContainsAny(text, "lL") {
		size = 8
	}
	return constant(integerType(size, signed && n>>(8*size-1) == 0), n), nil
}

var registerAliases = map[string]string{"$pc": "$rip", "$sp": "$rsp"}

// namedRegister knows the general registers and their low halves.
func namedRegister(name string) (Expression, bool) {
	name = cmp.Or(registerAliases[name], name)
	for n, r := range amd64.BaseLayout().Registers[:amd64.EFLAGS+1] {
		switch {
		case name == "$"+r.Name && (n == amd64.RIP || n == amd64.RSP || n == amd64.RBP):
			return register(n, pointerTo(voidType, "*")), true
		case name == "$"+r.Name:
			return register(n, integerType(int64(r.Size), true)), true
		case n < amd64.R8 && name == "$e"+r.Name[1:], n >= amd64.R8 && name == "$"+r.Name+"d":
			return register(n, intType), true
		}
	}
	return Expression{}, false
}
