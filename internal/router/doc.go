// Package router passes HTTP requests to the replicas of the services that
// their routes name, and terminates TLS for them.
//
// Once [Router.Update] has returned, no request is begun on a replica that it
// left out, and no idle connection to one remains. Requests under way finish,
// and no client's connection is disturbed.
//
// HTTP/1.1 is read and written here, because net/http spends three goroutines
// and dozens of allocations on each request that it proxies. One goroutine
// carries a request there and back. No head is passed on as it came: each is
// parsed strictly and written afresh, so a replica cannot see a message end
// anywhere but where the router did. HTTP/2 is left to net/http.
package router
