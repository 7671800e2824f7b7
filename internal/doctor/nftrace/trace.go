package nftrace

import (
	"bytes"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

var (
	next = expr.Verdict{Kind: expr.VerdictContinue}
	drop = expr.Verdict{Kind: expr.VerdictDrop}
)

// Dropping returns the base chains that would drop or reject p. One is enough
// to stop it, whatever the others accept.
func (r Ruleset) Dropping(p Packet) []Chain {
	var chains []Chain
	for _, t := range r {
		for _, base := range t.bases {
			if *base.Hooknum != p.hook() {
				continue
			}
			verdict := t.walk(base.Name, p, 0)
			if verdict == expr.VerdictDrop || verdict == expr.VerdictReturn && base.Policy != nil && *base.Policy == nftables.ChainPolicyDrop {
				chains = append(chains, Chain{t, base.Name})
			}
		}
	}
	return chains
}

// walk returns the verdict of a chain and those it calls, or VerdictReturn.
func (t *Table) walk(chain string, p Packet, depth int) expr.VerdictKind {
	// The kernel refuses loops, but a copy made during a change could hold one.
	const maxDepth = 32
	if depth > maxDepth {
		return expr.VerdictReturn
	}
	for _, rule := range t.chains[chain] {
		switch v := t.apply(rule, p); v.Kind {
		case expr.VerdictContinue, expr.VerdictBreak:
		case expr.VerdictJump:
			if kind := t.walk(v.Chain, p, depth+1); kind != expr.VerdictReturn {
				return kind
			}
		case expr.VerdictGoto:
			return t.walk(v.Chain, p, depth+1)
		default:
			return v.Kind
		}
	}
	return expr.VerdictReturn
}

// apply returns the verdict of one rule.
func (t *Table) apply(rule *nftables.Rule, p Packet) expr.Verdict {
	var regs registers
	for _, e := range rule.Exprs {
		switch e := e.(type) {
		case *expr.Verdict:
			return *e
		case *expr.Reject:
			return drop
		case *expr.Target:
			if e.Name == "REJECT" {
				return drop
			}
		case *expr.Lookup:
			key := regs.from(e.SourceRegister)
			element := t.sets[e.SetName].find(key)
			switch {
			case key == nil, (element != nil) == e.Invert:
				return next
			case e.IsDestRegSet && e.DestRegister == unix.NFT_REG_VERDICT:
				return verdictOf(element)
			case e.IsDestRegSet:
				regs.store(e.DestRegister, element.Val)
			}
		default:
			if !step(e, p, &regs) {
				return next
			}
		}
	}
	return next
}

// step carries out an expression that gives no verdict, and reports whether
// the rule goes on.
func step(e expr.Any, p Packet, regs *registers) bool {
	switch e := e.(type) {
	case *expr.Counter, *expr.Log, *expr.Objref:
		return true
	case *expr.Limit:
		return !e.Over
	case *expr.Match:
		return matches(e, p)
	case *expr.Immediate:
		return regs.store(e.Register, e.Data)
	case *expr.Meta:
		return e.SourceRegister || regs.store(e.Register, p.meta(e.Key))
	case *expr.Payload:
		return regs.store(e.DestRegister, p.payload(e.Base, e.Offset, e.Len))
	case *expr.Ct:
		return e.Key == expr.CtKeySTATE && regs.store(e.Register, word(p.state()))
	case *expr.Fib:
		return e.FlagDADDR && e.ResultADDRTYPE && regs.store(e.Register, word(p.destinationType()))
	case *expr.Bitwise:
		data := regs.load(e.SourceRegister, min(len(e.Mask), len(e.Xor)))
		for i := range data {
			data[i] = data[i]&e.Mask[i] ^ e.Xor[i]
		}
		return regs.store(e.DestRegister, data)
	case *expr.Cmp:
		data := regs.load(e.Register, len(e.Data))
		return data != nil && holds(e.Op, bytes.Compare(data, e.Data))
	case *expr.Range:
		data := regs.load(e.Register, len(e.FromData))
		return data != nil && within(data, e.FromData, e.ToData) == (e.Op == expr.CmpOpEq)
	}
	return false
}

func holds(op expr.CmpOp, order int) bool {
	switch op {
	case expr.CmpOpEq:
		return order == 0
	case expr.CmpOpNeq:
		return order != 0
	case expr.CmpOpLt:
		return order < 0
	case expr.CmpOpLte:
		return order <= 0
	case expr.CmpOpGt:
		return order > 0
	case expr.CmpOpGte:
		return order >= 0
	}
	return false
}
