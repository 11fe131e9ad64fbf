#![doc = include_str!("../README.md")]

mod argument;
mod duration;
mod expand;
mod function;
mod output;
mod settings;
mod types;

use proc_macro::TokenStream;

// The documentation is on larder's re-export, where its examples can run and its links resolve.
/// Needs larder's `macros` feature.
#[proc_macro_attribute]
pub fn cached(settings: TokenStream, item: TokenStream) -> TokenStream {
    match expand::cached(settings.into(), item.clone().into()) {
        Ok(expansion) => expansion.into(),
        // The item stays, so that one mistake does not become an error at each of its callers.
        Err(error) => [error.into_compile_error().into(), item].into_iter().collect(),
    }
}
