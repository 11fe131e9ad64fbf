//! Compiles and runs the examples in the README and in `docs/`, as doc tests.
#![cfg(doctest)]

#[doc = include_str!("../../../../README.md")]
mod readme {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/recipes.md"))]
mod recipes {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/from-moka.md"))]
mod from_moka {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/from-cached.md"))]
mod from_cached {}

#[doc = include_str!(concat!(env!("OUT_DIR"), "/from-npm.md"))]
mod from_npm {}

#[doc = include_str!("../../../../docs/shared.md")]
mod shared {}

#[doc = include_str!("../../../../docs/operations.md")]
mod operations {}
