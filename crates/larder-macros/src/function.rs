//! The function under the attribute, checked for what a `static` cache can serve.

use proc_macro2::TokenStream;
use syn::{Error, Ident, Item, ItemFn, Result, Safety, Signature};

use crate::argument::Argument;

pub(crate) struct Function {
    pub(crate) item: ItemFn,
    pub(crate) arguments: Vec<Argument>,
}

impl Function {
    pub(crate) fn parse(tokens: TokenStream, skipped: &[Ident]) -> Result<Self> {
        let item = match syn::parse2(tokens)? {
            Item::Fn(item) => item,
            other => {
                return Err(Error::new_spanned(
                    other,
                    "`cached` goes on an `async fn` with a body",
                ));
            }
        };
        check(&item.sig)?;
        let inputs = item.sig.inputs.iter().enumerate();
        let arguments: Vec<_> =
            inputs.map(|(at, input)| Argument::parse(at, input)).collect::<Result<_>>()?;
        for name in skipped {
            if !arguments.iter().any(|argument| argument.name == *name) {
                let message =
                    format!("`skip` names `{name}`, but `{}` has no such argument", item.sig.ident);
                return Err(Error::new(name.span(), message));
            }
        }
        Ok(Self { item, arguments })
    }
}

fn check(signature: &Signature) -> Result<()> {
    if signature.asyncness.is_none() {
        let message = "a cached function must be `async`: its callers wait for a shared load";
        return Err(Error::new_spanned(signature.fn_token, message));
    }
    if let Safety::Unsafe(token) = &signature.safety {
        let message = "a cached function cannot be `unsafe`: a load may outlive its caller, and \
                       whatever the caller vouched for";
        return Err(Error::new_spanned(token, message));
    }
    let generics = &signature.generics;
    if generics.params.len() > generics.lifetimes().count() {
        let message = "a cached function cannot be generic: it has one cache, of one type";
        return Err(Error::new_spanned(generics, message));
    }
    if !generics.params.is_empty() {
        let message = "a cached function needs no named lifetime: write `&T`, and it is copied";
        return Err(Error::new_spanned(generics, message));
    }
    Ok(())
}
