// Package nftplane carries out [dataplane.Plane] with nftables. It needs no
// privilege beyond the bridge's network namespace.
//
// It keeps two tables named yoq_plane. The one of the bridge family checks
// each frame against its port, and judges broadcasts and multicasts. All other
// traffic is routed, even between neighbours, because connection tracking sees
// nothing that is only bridged: see [Plane.Connect]. The table of the ip family
// balances, judges and counts it.
//
// The rules are all but fixed. Endpoints and services are elements of hash
// sets, so neither a packet nor a change costs more as they grow in number.
package nftplane
